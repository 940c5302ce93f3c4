// The adapters that are built on Node's own request and response, with plugins that handle bodies.
// Run it with tsx.
import { Buffer } from 'node:buffer';
import { once } from 'node:events';
import { createReadStream } from 'node:fs';
import { createServer } from 'node:http';
import { createRequire } from 'node:module';
import { Readable } from 'node:stream';
import { buffer } from 'node:stream/consumers';
import { pipeline } from 'node:stream/promises';
import { gzipSync } from 'node:zlib';
import compress from '@fastify/compress';
import proxy from '@fastify/http-proxy';
import websocket from '@fastify/websocket';
import compression from 'compression';
import fastify5 from 'fastify';
import rawBody from 'fastify-raw-body';
import fastify4 from 'fastify4';
import { hooksMiddleware } from 'hookscope';
import { hooksPlugin } from 'hookscope/fastify';
import { hooksMiddleware as koaMiddleware } from 'hookscope/koa';
import { hooksHandler } from 'hookscope/node';
import Koa from 'koa';
import { WebSocketServer } from 'ws';
import { compare } from '../differential/compare.mjs';
import {
  bytes,
  fileOf,
  requestsFor,
  sizes,
  slowly,
  upgrade,
  upstreamOrigin,
} from '../differential/responses.mjs';

const fromMain = createRequire(new URL('../../package.json', import.meta.url));

/** Each gives a body, and may set more on Node's response. */
const bodies = {
  ...Object.fromEntries(
    Object.entries(sizes).flatMap(([name, size]) => [
      [`${name}-text`, () => 'é'.repeat(size / 2)],
      [`${name}-json`, () => ({ text: 'x'.repeat(size) })],
      [`${name}-bytes`, () => bytes(size)],
      [`${name}-file`, () => createReadStream(fileOf(size))],
      [
        `${name}-relayed`,
        async () => Readable.fromWeb((await fetch(`${upstreamOrigin}/${name}`)).body),
      ],
    ]),
  ),
  'no-content': (status) => (status(204), ''),
  redirect: (status, res) => (status(307), res.setHeader('location', '/there'), 'moved'),
  cookies: (status, res) => (res.setHeader('set-cookie', ['a=1', 'b=2']), 'ok'),
  'slow-stream': () => Readable.from(slowly()),
  'failing-stream': () => Readable.from(slowly(true)),
  thrown: () => Promise.reject(new Error('thrown')),
};
const responseRequests = [...requestsFor(Object.keys(bodies)), upgrade];

const text = '{"city":"Köln"}';
const post = (label, type, body, headers, path = '/echo') => ({
  method: 'POST',
  path,
  label,
  body: Buffer.from(body),
  headers: { 'content-type': type, ...headers },
});
const json = 'application/json';
const sloppy = (path) => [
  ...['us-ascii', 'UTF_8', 'ISO-8859-1', 'utf-16', 'none'].map((charset) =>
    post(`labelled ${charset}`, `${json}; charset=${charset}`, text, {}, path),
  ),
  ...['UTF-8', 'none', 'gzip', 'identity'].map((coding) =>
    post(`labelled ${coding}`, json, text, { 'content-encoding': coding }, path),
  ),
  post('labelled text', 'text/plain; charset=latin1', 'ö', {}, path),
  post(
    'labelled and chunked',
    `${json}; charset=latin1`,
    text,
    { 'transfer-encoding': 'chunked' },
    path,
  ),
  post('labelled and empty', `${json}; charset=latin1`, '', { 'content-length': 0 }, path),
  post('labelled and too long', 'text/plain; charset=latin1', 'x'.repeat(3000), {}, path),
  post(
    'labelled, chunked and too long',
    'text/plain; charset=latin1',
    'x'.repeat(3000),
    { 'transfer-encoding': 'chunked' },
    path,
  ),
  { ...post('labelled', json, text, { 'content-encoding': 'UTF-8' }, path), method: 'GET' },
  post('labelled, to no route', json, text, { 'content-encoding': 'UTF-8' }, '/no/route'),
  post('real gzip', json, gzipSync(text), { 'content-encoding': 'gzip' }, path),
  post('real Latin-1', `${json}; charset=latin1`, Buffer.from(text, 'latin1'), {}, path),
  post('plain, after the others', json, text, {}, path),
];

async function listen(server, ownSockets = true) {
  if (ownSockets) new WebSocketServer({ server });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server.address().port;
}

const send = (res, body) =>
  body instanceof Readable ? pipeline(body, res).catch(() => {}) : undefined;

const onExpress = (express) => (options) => {
  const app = express().set('env', 'production');
  if (options) app.use(hooksMiddleware(options));
  app.use(compression());
  app.all('/echo', express.json({ limit: 1000 }), express.text({ limit: 1000 }), (req, res) =>
    res.json([req.body]),
  );
  for (const [name, size] of Object.entries(sizes))
    app.get(`/${name}-file`, (req, res) => res.sendFile(fileOf(size)));
  app.get('/:name', (req, res, next) =>
    (async () => {
      const body = await bodies[req.params.name]((code) => res.status(code), res);
      return send(res, body) ?? res.send(body);
    })().catch(next),
  );
  return listen(createServer(app));
};

const echoOrigin = `http://127.0.0.1:${await listen(createServer(async (req, res) => res.setHeader('connection', 'close').end(`${req.headers['content-type']} ${req.headers['content-encoding']} ${(await buffer(req)).toString('hex')}`)))}`;

const onFastify =
  (fastify, addPlugins = () => {}, own = {}) =>
  async (options) => {
    const app = fastify({ bodyLimit: 1000 });
    if (options) app.register(hooksPlugin, { ...options, ...own });
    await addPlugins(app);
    app.all('/echo', function echo({ body, rawBody, headers, routeOptions }) {
      const labels = [headers['content-type'], headers['content-encoding']];
      return [
        body,
        rawBody && Buffer.from(rawBody).toString('hex'),
        labels,
        routeOptions.handler.name,
      ];
    });
    app.get('/:name', async (request, reply) =>
      bodies[request.params.name]((code) => reply.code(code), reply.raw),
    );
    await app.ready();
    return listen(app.server, !app.websocketServer);
  };

function onKoa(options) {
  const app = new Koa();
  if (options) app.use(koaMiddleware(options));
  app.use(async (ctx) => {
    const make = ctx.path === '/echo' ? () => buffer(ctx.req) : bodies[ctx.path.slice(1)];
    if (make) ctx.body = await make((code) => (ctx.status = code), ctx.res);
  });
  return listen(createServer(app.callback()));
}

function onNode(options) {
  async function handler(req, res) {
    const make = req.url === '/echo' ? () => buffer(req) : bodies[req.url.slice(1)];
    // With no adapter, an error would end the process.
    const body = await (async () => make?.((code) => (res.statusCode = code), res))().catch(String);
    return send(res, body) ?? res.end(body?.text ?? body);
  }
  return listen(createServer(options ? hooksHandler(handler, options) : handler));
}

const all = [...responseRequests, ...sloppy()];
const withSocket = async (app) =>
  (await app.register(websocket)).get('/upgrade', { websocket: true }, () => {});
const applications = [
  ['Express 4', onExpress(fromMain('express4')), all],
  ['Express 5', onExpress(fromMain('express')), all],
  ['Fastify 4', onFastify(fastify4), all],
  ['Fastify 5', onFastify(fastify5), all],
  [
    'Fastify with decodeBodies off',
    onFastify(fastify5, undefined, { decodeBodies: false }),
    sloppy(),
  ],
  ['Fastify with raw-body', onFastify(fastify5, (app) => app.register(rawBody)), sloppy()],
  [
    'Fastify with raw-body first',
    onFastify(fastify5, (app) => app.register(rawBody, { runFirst: true })),
    sloppy(),
  ],
  [
    'Fastify with raw bytes',
    onFastify(fastify5, (app) => app.register(rawBody, { encoding: false })),
    sloppy(),
  ],
  ['Fastify with compress', onFastify(fastify5, (app) => app.register(compress)), all],
  [
    'Fastify with proxy',
    onFastify(fastify5, (app) => app.register(proxy, { prefix: '/up', upstream: echoOrigin })),
    sloppy('/up'),
  ],
  ['Fastify with websocket', onFastify(fastify5, withSocket), [upgrade]],
  ['Koa', onKoa, all],
  ['node:http', onNode, all],
].map(([name, start, requests]) => ({ name, start, requests }));

// docs/fastify.md and docs/fetch.md list these too.
await compare(applications, [
  [
    /^Fastify (4|5|with raw-body|with raw-body first) (on|echo) .* real (gzip|Latin-1)$/,
    'The adapter decodes what the parser could only refuse or garble.',
  ],
  [/^Fastify with compress (on|echo) .* real Latin-1$/, 'The same, where the plugin does not.'],
  [/ unechoed GET \/upgrade/, 'The WebSocket server writes the handshake itself.'],
]);
