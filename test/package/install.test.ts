import { cpSync, existsSync, mkdtempSync, readdirSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { pathToFileURL } from 'node:url';
import { afterAll, beforeAll, describe, expect, jest, test } from '@jest/globals';
import { build } from 'esbuild';
import { pack, writeFiles } from '../support/packed';
import { run, runNode, tsc } from '../support/run';

jest.setTimeout(600_000);
const root = mkdtempSync(join(tmpdir(), 'hookscope-'));
afterAll(() => rmSync(root, { recursive: true }));

/** A repository of the working tree as it is, committed or not. */
async function gitUrl() {
  const cwd = join(root, 'repository');
  const files = await run('git', ['ls-files', '--cached', '--others', '--exclude-standard']);
  for (const file of files.trim().split('\n').filter(existsSync)) cpSync(file, join(cwd, file));
  const identity = ['-c', 'user.name=test', '-c', 'user.email=test@example.com'];
  for (const args of [['init'], ['add', '.'], [...identity, 'commit', '-m', 'test']])
    await run('git', args, { cwd });
  return `git+${pathToFileURL(cwd)}`;
}

const consumer = `
  import { createHook, createHookContext, hooksMiddleware, updateState, useState } from 'hookscope';
  import MonoContext, { MonoContext as Named, type MonoContextState } from 'hookscope/mono-context';
  import { hooksHandler } from 'hookscope/fetch';
  import { mockHook } from 'hookscope/testing';

  declare module 'hookscope' {
    interface HookState { plan: 'free' }
  }
  const [useVisits] = createHook({ data: () => ({ total: 0 }), execute: (state, by = 1) => (state.total += by) });
  export const total: number = createHookContext().run(() => useVisits(2));
  export const plan: 'free' = useState().plan;
  export const state: MonoContextState = MonoContext.getState();
  export const instance: Named = new Named(true);
  export const adapters = [hooksMiddleware(), hooksHandler(() => new Response())];
  mockHook(useVisits, () => ({ total: 1 }));
  // @ts-expect-error a wrong argument
  useVisits('2');
  // @ts-expect-error a wrong value
  updateState({ plan: 'pro' });
`;

describe.each([
  ['tarball', () => pack(root)],
  ['git', gitUrl],
])('installed from %s', (name, source) => {
  const cwd = join(root, name);
  let tarball;

  beforeAll(async () => {
    writeFiles(cwd, { 'package.json': { private: true } });
    await run('npm', ['install', (tarball = await source())], { cwd });
  });

  test('it brings no other package', () => {
    expect(
      readdirSync(join(cwd, 'node_modules')).filter((entry) => !entry.startsWith('.')),
    ).toEqual(['hookscope']);
  });

  test.each([
    [
      'module',
      "import * as h from 'hookscope'; import Mono, { MonoContext } from 'hookscope/mono-context';",
    ],
    [
      'commonjs',
      "const h = require('hookscope'); const Mono = require('hookscope/mono-context'); const { MonoContext } = Mono.default;",
    ],
  ])('it runs as %s', async (type, imports) => {
    const code = `${imports} h.runHookContext(() => console.log(h.useCount(), h.useCount(), Mono.count('a'), Mono === MonoContext, Mono.name));`;
    expect(await runNode([`--input-type=${type}`, '-e', code], { cwd })).toBe(
      '1 2 1 true MonoContext\n',
    );
  });

  test.each([
    ['nodenext', 'nodenext', ['use.mts', 'use.cts']],
    ['esnext', 'bundler', ['use.ts']],
    ['commonjs', 'node10', ['use.ts']],
  ])(
    'it type-checks for %s and %s, strictly, with no other types',
    async (module, moduleResolution, files) => {
      const compilerOptions = {
        strict: true,
        declaration: true,
        outDir: 'out',
        target: 'es2020',
        esModuleInterop: true,
        types: [],
        module,
        moduleResolution,
      };
      writeFiles(cwd, {
        'tsconfig.json': { compilerOptions, files },
        ...Object.fromEntries(files.map((file) => [file, consumer])),
      });
      expect(await tsc([], { cwd })).toBe('');
    },
  );

  if (name !== 'tarball') return;

  test('no version of a peer blocks the install', async () => {
    const project = join(root, 'old-peers');
    const { peerDependencies } = JSON.parse(readFileSync('package.json', 'utf8'));
    const dependencies = { hookscope: `file:${tarball}` };
    for (const [index, name] of Object.keys(peerDependencies).entries()) {
      const version = index % 2 ? '0.0.1' : '99.0.0-rc.1';
      writeFiles(project, { [`${name}/package.json`]: { name, version } });
      dependencies[name] = `file:${name}`;
    }
    writeFiles(project, { 'package.json': { private: true, dependencies } });
    await run('npm', ['install', '--strict-peer-deps', '--install-links'], { cwd: project });
    expect(existsSync(join(project, 'node_modules/hookscope/dist/index.js'))).toBe(true);
  });

  test.each([
    ['npm with ignore-scripts', 'npm', ['install', '--ignore-scripts']],
    ['pnpm 10', process.execPath, [resolve('test/versions/node_modules/pnpm/bin/pnpm.cjs'), 'add']],
    ['Bun', resolve('.cache/runtimes/node_modules/bun/bin/bun'), ['add']],
  ])('%s, which builds no git dependency, installs it', async (installer, command, args) => {
    const project = join(root, `by-${installer.split(' ')[0]}`);
    writeFiles(project, { 'package.json': { private: true } });
    const registry = (await run('npm', ['config', 'get', 'registry'])).trim();
    await run(command, [...args, tarball, `--registry=${registry}`], { cwd: project });
    const code = "console.log(String(require('hookscope').useCount()))";
    expect(await runNode(['-e', code], { cwd: project })).toBe('1\n');
  });

  test('the ESM build, the CJS build and a second copy share their contexts', async () => {
    cpSync(join(cwd, 'node_modules/hookscope'), join(cwd, 'node_modules/second'), {
      recursive: true,
    });
    cpSync('test/package/fixtures/copies.mjs', join(cwd, 'copies.mjs'));
    expect(await runNode(['copies.mjs'], { cwd })).toBe('3 copies agree\n');
  });

  test('a bundle of the core has none of the adapters or request hooks, and notices a missing adapter', async () => {
    const contents =
      "import { createHook, runHookContext } from 'hookscope'; console.log(await runHookContext(createHook({ data: () => 'ok' })[0]));";
    const outfile = join(cwd, 'core.mjs');
    await build({
      stdin: { contents, resolveDir: cwd },
      bundle: true,
      platform: 'node',
      format: 'esm',
      minify: true,
      outfile,
    });
    const bundle = readFileSync(outfile, 'utf8');
    expect(bundle).not.toMatch(
      /x-request-id|content-type|cookie|fastify|express|zlib|node:stream/i,
    );
    expect([await runNode([outfile]), bundle.includes('request.start')]).toEqual(['ok\n', true]);
  });

  test.each(['module', 'commonjs'])(
    'as %s, it loads zlib only for a compressed body',
    async (type) => {
      const load = type === 'module' ? "await import('hookscope')" : "require('hookscope')";
      const code = `${load}; console.log(process.moduleLoadList.filter((name) => /zlib/.test(name)).join())`;
      expect(await runNode([`--input-type=${type}`, '-e', code], { cwd })).toBe('\n');
    },
  );

  test('MonoContext counts and stores state in Chromium, from a script tag and bundled', async () => {
    const stdin = {
      contents: "import Mono from 'hookscope/mono-context'; window.Bundled = Mono;",
      resolveDir: cwd,
    };
    await build({
      stdin,
      bundle: true,
      platform: 'browser',
      outfile: join(cwd, 'bundle.js'),
      logLevel: 'silent',
    });
    writeFiles(cwd, {
      'page.html': `<body><script src="node_modules/hookscope/dist/mono-context.min.js"></script><script src="bundle.js"></script>
        <script>
          MonoContext.setState({ app: 'shop' });
          document.title = [MonoContext.count('a'), MonoContext.count('a'), Bundled.count('a'), Bundled.getState().app];
        </script>`,
    });
    const flags = [
      'headless',
      'disable-gpu',
      'disable-quic',
      'no-first-run',
      'disable-background-networking',
      'disable-component-update',
      'disable-sync',
      'dump-dom',
      `user-data-dir=${join(root, 'profile')}`,
    ];
    if (process.getuid?.() === 0) flags.push('no-sandbox');
    const page = await run(process.env.CHROMIUM ?? 'chromium', [
      ...flags.map((flag) => `--${flag}`),
      pathToFileURL(join(cwd, 'page.html')).href,
    ]);
    expect(page).toContain('<title>1,2,3,shop</title>');
  });
});
