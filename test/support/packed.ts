import { mkdirSync, writeFileSync } from 'node:fs';
import { dirname, join } from 'node:path';
import { run } from './run';

/** Builds and packs the package into `folder`, and gives the tarball's path. */
export async function pack(folder) {
  mkdirSync(folder, { recursive: true });
  const output = await run('npm', ['pack', '--silent', '--pack-destination', folder]);
  return join(folder, output.trim().split('\n').at(-1));
}

export function writeFiles(folder, files) {
  for (const [name, content] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(
      join(folder, name),
      typeof content === 'string' ? content : JSON.stringify(content),
    );
  }
}
