// Jest's transformer for the "minified" project: a test file runs as one minified bundle, with
// hookscope and the libraries in it, so no class keeps its name and no function its source.
import { build } from 'esbuild';
import { randomUUID } from 'node:crypto';

/** Native code, and the drivers that Knex, TypeORM and Sequelize name but no test installs. */
const external = [
  '@jest/globals',
  'better-sqlite3',
  'msgpackr-extract',
  ...['mariadb/callback', 'mysql', 'oracledb', 'pg-hstore', 'sqlite3', 'tedious'],
];

// What the CommonJS modules in an ES bundle expect.
const banner = `import { createRequire as requireFrom } from 'node:module';
const require = requireFrom(import.meta.url);
const { dirname: __dirname, filename: __filename } = import.meta;`;

export default {
  // A bundle depends on more than its entry file.
  getCacheKey: () => randomUUID(),
  async processAsync(_, path) {
    const { outputFiles } = await build({
      entryPoints: [path],
      bundle: true,
      minify: true,
      // Jest prints the line of a failure.
      lineLimit: 200,
      platform: 'node',
      format: 'esm',
      write: false,
      tsconfig: 'tsconfig.json',
      alias: { docs: './.cache/docs' },
      nodePaths: ['test/integrations/node_modules'],
      external,
      banner: { js: banner },
      logLevel: 'error',
    });
    return { code: outputFiles[0].text };
  },
};
