import { jest } from '@jest/globals';
import { readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { join, resolve } from 'node:path';
import { withUrl } from '../../../adapters/databases/databases';
import { writeFiles } from '../../../support/packed';
import { run } from '../../../support/run';

/** The packages of the install in the folder `name`, beside this file. */
export function installOf(name) {
  const folder = resolve('test/integrations/transactions/versions', name);
  const load = createRequire(join(folder, 'package.json'));
  return {
    load,
    /** Has the modules that are imported from now on get these from the install. */
    substitute(...names) {
      for (const each of names)
        jest.unstable_mockModule(each, () => ({ ...load(each), default: load(each) }));
    },
    generatePrisma: (option) => generatePrisma(folder, option),
  };
}

/** A database for one test file, on the server of `database`. */
export async function createDatabase(database, name) {
  const admin = await database.connect();
  await admin.query(`DROP DATABASE IF EXISTS ${name}`);
  await admin.query(`CREATE DATABASE ${name}`).finally(admin.close);
  return withUrl(database, { pathname: `/${name}` });
}

/** For Prisma 5 and 6, with a generator `option` by which the client needs no native engine. */
async function generatePrisma(folder, option) {
  const cwd = join(folder, '.cache');
  writeFiles(cwd, {
    'schema.prisma': `
      generator client {
        provider = "prisma-client-js"
        output   = "generated"
        ${option}
      }
      datasource db {
        provider = "postgresql"
        url      = env("DATABASE_URL")
      }
      model Item {
        name String @id
        @@map("items")
      }`,
  });
  // With these, Prisma neither reports its use nor downloads an engine, which it would not run.
  const env = {
    ...process.env,
    CHECKPOINT_DISABLE: '1',
    PRISMA_SCHEMA_ENGINE_BINARY: '/bin/true',
    PRISMA_QUERY_ENGINE_LIBRARY: '/bin/true',
  };
  const asRoot = process.getuid() === 0 ? [] : ['--map-root-user'];
  const cli = join(folder, 'node_modules/prisma/build/index.js');
  await run('unshare', [...asRoot, '--net', process.execPath, cli, 'generate'], {
    cwd,
    env,
  });
  return join(cwd, 'generated');
}

/** The WebAssembly build of Prisma 5 leaves it to a bundler to load its engine. */
export function loadEngineFromDisk(generated) {
  const file = join(generated, 'wasm.js');
  const engine =
    "new WebAssembly.Module(require('fs').readFileSync(`${__dirname}/query_engine_bg.wasm`))";
  const loader = "(await import('#wasm-engine-loader')).default";
  writeFileSync(file, readFileSync(file, 'utf8').replace(loader, `{ default: ${engine} }`));
  return file;
}
