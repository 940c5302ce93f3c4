import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { run } from './run';

/** The rows of the table of releases in CONTRIBUTING.md, oldest first. */
export function listReleases() {
  const table = /^\| Version +\| Commit +\|\n.*\n((?:\|.*\n)+)/m.exec(
    readFileSync('CONTRIBUTING.md', 'utf8'),
  );
  if (!table) throw new Error('CONTRIBUTING.md has no table with the columns Version and Commit.');
  return table[1]
    .trim()
    .split('\n')
    .map((row) => {
      const [, version, commit] = row.split('|').map((cell) => cell.replaceAll('`', '').trim());
      return { version, commit };
    });
}

/** Builds and packs the package into `folder`, and gives the tarball's path. */
export async function pack(folder) {
  mkdirSync(folder, { recursive: true });
  const output = await run('npm', ['pack', '--silent', '--pack-destination', folder]);
  return join(folder, output.trim().split('\n').at(-1));
}

/**
 * Makes an empty project with the packed package in it. It is under `install`, so that it finds
 * the frameworks there.
 */
export async function packedProject(name, install = '.') {
  const cwd = resolve(install, '.cache', name);
  rmSync(cwd, { recursive: true, force: true });
  const installed = join(cwd, 'node_modules/hookscope');
  mkdirSync(installed, { recursive: true });
  await run('tar', ['-xzf', await pack(cwd), '-C', installed, '--strip-components=1']);
  writeFiles(cwd, { 'package.json': { type: 'module' } });
  return cwd;
}

/** Builds a commit from git, installs it in a project under `name`, and gives its source's folder. */
export async function addRelease(project, commit, name) {
  const installed = join(project, 'node_modules', name);
  const source = join(project, name);
  const archive = `${source}.tar`;
  mkdirSync(installed, { recursive: true });
  mkdirSync(source);
  await run('git', ['archive', '--output', archive, commit]);
  await run('tar', ['-xf', archive, '-C', source]);
  await run(resolve('node_modules/.bin/tsup'), ['--silent'], { cwd: source });
  await run('cp', ['-r', 'dist', 'package.json', installed], { cwd: source });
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
