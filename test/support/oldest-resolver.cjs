// Jest's resolver for the "oldest" project: what our own files import of a peer is its oldest
// supported version, from test/versions.
const { join } = require('node:path');

const basedir = join(__dirname, '../versions');
const PEER =
  /^(?:@remix-run\/)?(express4?|fastify4?|koa|hono|h3|fetch-router|pg|socket\.io)(\/.*)?$/;

module.exports = (request, options) => {
  const [, name, path = ''] = PEER.exec(request) ?? [];
  return name && !options.basedir.includes('node_modules')
    ? options.defaultResolver(`${name}-oldest${path}`, { ...options, basedir })
    : options.defaultResolver(request, options);
};
