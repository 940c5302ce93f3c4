import { join, resolve } from 'node:path';
import { writeFiles } from './packed';
import { runNode } from './run';

/** Generates a Prisma client with one model, `Item`, as `folder/generated/client.ts`. */
export async function generatePrisma(folder, provider, extension = 'js') {
  writeFiles(folder, {
    'schema.prisma': `
      generator client {
        provider            = "prisma-client"
        output              = "generated"
        moduleFormat        = "esm"
        importFileExtension = "${extension}"
      }
      datasource db {
        provider = "${provider}"
      }
      model Item {
        name String @id
        @@map("items")
      }`,
  });
  // With these, Prisma neither reports its use nor downloads an engine, which it would not run.
  const offline = { CHECKPOINT_DISABLE: '1', PRISMA_SCHEMA_ENGINE_BINARY: process.execPath };
  const cli = resolve('test/integrations/node_modules/prisma/build/index.js');
  await runNode([cli, 'generate', '--no-hints'], {
    cwd: folder,
    env: { ...process.env, ...offline },
  });
  return resolve(join(folder, 'generated/client.ts'));
}
