import { cpSync, readdirSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { beforeAll, describe, expect, jest, test } from '@jest/globals';
import ts from 'typescript';
import { addRelease, listReleases, packedProject, writeFiles } from '../support/packed';
import { runNode } from '../support/run';
import { serviceUrl } from '../support/services';

// The packed package beside each release, other compilers, and peers of other ages.

jest.setTimeout(300_000);
const installed = (name) => resolve('test/versions/node_modules', name);
let cwd;

beforeAll(async () => {
  cwd = await packedProject('versions');
  cpSync('test/versions/fixtures', cwd, { recursive: true });
  cpSync('test/types', join(cwd, 'types'), { recursive: true });
});

function compile(compiler, files, options = {}) {
  const compilerOptions = {
    strict: true,
    noEmit: true,
    skipLibCheck: true,
    target: 'es2022',
    module: 'esnext',
    moduleResolution: 'bundler',
    types: ['node'],
    ...options,
  };
  writeFiles(cwd, { 'tsconfig.json': { compilerOptions, files } });
  return runNode([join(compiler, 'bin/tsc'), '--project', '.'], { cwd });
}

describe.each(listReleases())('the release $version at $commit', ({ version, commit }) => {
  const release = `release-${commit}`;
  const compiler = resolve('node_modules/typescript');
  let source;
  beforeAll(async () => {
    source = await addRelease(cwd, commit, release);
  });

  const manifest = () => JSON.parse(readFileSync(join(source, 'package.json'), 'utf8'));
  const entryPoints = () =>
    Object.keys(manifest().exports)
      .map((entry) => entry.slice(1))
      .filter((entry) => entry !== '/package.json');

  test('it has the version that the table gives', () => {
    expect(manifest().version).toBe(version);
  });

  test('its values are all there, by import and by require', async () => {
    expect(await runNode(['names.mjs', release, JSON.stringify(entryPoints())], { cwd })).toBe('');
  });

  test('its types are all there, and each value fits the type that it had', async () => {
    const lines = entryPoints().flatMap((entry, index) => {
      const file = join(source, `dist${entry || '/index'}.d.ts`);
      const program = ts.createProgram([file], { module: ts.ModuleKind.NodeNext, types: [] });
      const checker = program.getTypeChecker();
      const names = checker.getExportsOfModule(
        checker.getSymbolAtLocation(program.getSourceFile(file)),
      );
      return [
        `import * as was${index} from '${release}${entry}';`,
        `import * as now${index} from 'hookscope${entry}';`,
        ...names.map(
          ({ name }) => `import type { ${name} as ${name}${index} } from 'hookscope${entry}';`,
        ),

        `export const values${index}: Fits<typeof was${index}> = now${index};`,
      ];
    });
    expect(lines.length).toBeGreaterThan(100);
    // Not the error classes: the union of their codes grows.
    const fits = 'type Fits<T> = Omit<T, `${string}Error`>;';
    writeFiles(cwd, { 'surface.ts': [fits, ...lines].join('\n') });
    expect(await compile(compiler, ['surface.ts'])).toBe('');
  });

  test('its type tests compile against the new declarations', async () => {
    // Without its manifest, by which the name 'hookscope' would mean the release itself.
    const folder = join(cwd, `${release}-types`);
    cpSync(join(source, 'test/types'), folder, { recursive: true });
    const files = readdirSync(folder, { recursive: true }).filter((file) => file.endsWith('.ts'));
    expect(files).toContain('core.ts');
    // A folder is a program of its own, because its tests augment the package's types.
    for (const part of new Set(files.map(dirname))) {
      const program = files.filter((file) => dirname(file) === part);
      expect(
        await compile(
          compiler,
          program.map((file) => join(folder, file)),
        ),
      ).toBe('');
    }
  });

  describe.each([
    [release, 'hookscope'],
    ['hookscope', release],
  ])('with %s loaded before %s', (...order) => {
    test('both share one context, also when both are mounted on a request', async () => {
      expect(await runNode(['beside/context.mjs', ...order], { cwd })).toBe('7 frameworks agree\n');
    });

    // Compat 47c21bb: it has none of what these programs use.
    if (commit !== '47c21bb') {
      test.each([
        ['both see one outcome and route, and `onEnd` runs once', 'outcomes', '12 requests agree'],
        ["each of Express's steps gets its context back", 'steps', '16 applications agree'],
        ['either waits for the contexts of the other', 'drain', '4 drains agree'],
        ['both share the contexts of a socket and its events', 'socket', '2 sockets agree'],
        [
          '`autoMount` is on once, and an adapter joins its context',
          'auto-mount',
          '2 mounts agree',
        ],
      ])('%s', async (_, program, output) => {
        expect(await runNode([`beside/${program}.mjs`, ...order], { cwd })).toBe(`${output}\n`);
      });
    }

    test('a job that the one queues, the other runs', async () => {
      const args = ['job.mjs', ...order, serviceUrl('REDIS_URL')];
      expect(await runNode(args, { cwd })).toBe('r1 a b,ë\n');
    });
  });
});

describe.each([
  ['5.4', installed('typescript-oldest')],
  ['5.9', resolve('node_modules/typescript')],
  ['7', installed('typescript-newest')],
])('on TypeScript %s', (_, compiler) => {
  test.each([
    [['core', 'inference'], { exactOptionalPropertyTypes: true }],
    [['integrations'], {}],
    [['router/router-types'], {}],
  ])('the type tests %j compile', async (names, options) => {
    const files = names.map((name) => `types/${name}.ts`);
    expect(await compile(compiler, files, options)).toBe('');
  });
});

test("the docs' way round isolatedDeclarations compiles", async () => {
  cpSync('.cache/docs/concepts/declared.ts', join(cwd, 'declared.ts'));
  const options = { isolatedDeclarations: true, declaration: true };
  expect(await compile(resolve('node_modules/typescript'), ['declared.ts'], options)).toBe('');
});

describe('a peer of another age is served, or told why not', () => {
  /** A project of its own, in which the package finds `version` under the peer's name. */
  function projectWith(peer, version) {
    const project = join(cwd, version);
    cpSync(join(cwd, 'node_modules/hookscope'), join(project, 'node_modules/hookscope'), {
      recursive: true,
    });
    cpSync('test/versions/fixtures', project, { recursive: true });
    symlinkSync(installed(version), join(project, 'node_modules', peer));
    return project;
  }

  test.each(['bullmq-oldest', 'bullmq-older'])('%s', async (version) => {
    const args = ['job.mjs', 'hookscope', 'hookscope', serviceUrl('REDIS_URL')];
    expect(await runNode(args, { cwd: projectWith('bullmq', version) })).toBe('r1 a b,ë\n');
  });

  test.each([
    ['express', /^r1\n$/],
    ['fastify', /^r1\n$/],
    ['koa', /^r1\n$/],
    ['hono', /^r1\n$/],
    ['h3', /needs h3 2.*hooksHandler/],
    ['fetch-router', /router 0\.20, but an older version/],
  ])('%s', async (peer, expected) => {
    const project = projectWith(peer, `${peer}-older`);
    expect(await runNode(['older.mjs', peer], { cwd: project })).toMatch(expected);
  });
});
