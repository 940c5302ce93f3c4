import { cpSync, readFileSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { beforeAll, describe, expect, jest, test } from '@jest/globals';
import ts from 'typescript';
import { addFirstRelease, packedProject, writeFiles } from '../support/packed';
import { runNode } from '../support/run';
import { serviceUrl } from '../support/services';

// The packed package beside the first release, other compilers, and peers of other ages.

jest.setTimeout(300_000);
const installed = (name) => resolve('test/versions/node_modules', name);
let cwd;
let firstSource;

beforeAll(async () => {
  cwd = await packedProject('versions');
  firstSource = await addFirstRelease(cwd);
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

describe('the first release', () => {
  const compiler = resolve('node_modules/typescript');
  const entryPoints = () =>
    Object.keys(JSON.parse(readFileSync(join(firstSource, 'package.json'), 'utf8')).exports)
      .map((entry) => entry.slice(1))
      .filter((entry) => entry !== '/package.json');

  test('its values are all there, by import and by require', async () => {
    expect(await runNode(['names.mjs', JSON.stringify(entryPoints())], { cwd })).toBe('');
  });

  test('its types are all there, and each value fits the type that it had', async () => {
    const lines = entryPoints().flatMap((entry, index) => {
      const file = join(firstSource, `dist${entry || '/index'}.d.ts`);
      const program = ts.createProgram([file], { module: ts.ModuleKind.NodeNext, types: [] });
      const checker = program.getTypeChecker();
      const names = checker.getExportsOfModule(
        checker.getSymbolAtLocation(program.getSourceFile(file)),
      );
      return [
        `import * as was${index} from 'first-release${entry}';`,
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
    // Without its manifest, by which the name 'hookscope' would mean the first release itself.
    cpSync(join(firstSource, 'test/types'), join(cwd, 'first-types'), { recursive: true });
    expect(await compile(compiler, ['first-types/core.ts', 'first-types/integrations.ts'])).toBe(
      '',
    );
  });

  describe.each([
    ['first-release', 'hookscope'],
    ['hookscope', 'first-release'],
  ])('with %s loaded before %s', (...order) => {
    test('both share one context, also when both are mounted on a request', async () => {
      expect(await runNode(['beside.mjs', ...order], { cwd })).toBe('7 frameworks agree\n');
    });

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
