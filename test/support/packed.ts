import { mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { run } from './run';

export const FIRST_RELEASE = '47c21bb';

/** Builds and packs the package into `folder`, and gives the tarball's path. */
export async function pack(folder) {
  mkdirSync(folder, { recursive: true });
  const output = await run('npm', ['pack', '--silent', '--pack-destination', folder]);
  return join(folder, output.trim().split('\n').at(-1));
}

/**
 * Makes an empty project with the packed package in it. It is under the checkout, so that it finds
 * the frameworks.
 */
export async function packedProject(name) {
  const cwd = resolve('.cache', name);
  rmSync(cwd, { recursive: true, force: true });
  const installed = join(cwd, 'node_modules/hookscope');
  mkdirSync(installed, { recursive: true });
  await run('tar', ['-xzf', await pack(cwd), '-C', installed, '--strip-components=1']);
  writeFiles(cwd, { 'package.json': { type: 'module' } });
  return cwd;
}

/** Builds the first release from git, and installs it in a project as `first-release`. */
export async function addFirstRelease(project) {
  const cwd = join(project, 'node_modules/first-release');
  mkdirSync(cwd, { recursive: true });
  const archive = join(project, 'first-release.tar');
  await run('git', ['archive', '--output', archive, FIRST_RELEASE]);
  const source = join(project, 'first-release');
  mkdirSync(source);
  await run('tar', ['-xf', archive, '-C', source]);
  await run(resolve('node_modules/.bin/tsup'), ['--silent'], { cwd: source });
  await run('cp', ['-r', 'dist', 'package.json', cwd], { cwd: source });
  return source;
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
