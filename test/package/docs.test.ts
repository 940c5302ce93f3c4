import { cpSync, existsSync, mkdirSync, readFileSync, symlinkSync } from 'node:fs';
import { dirname, join, resolve } from 'node:path';
import { beforeAll, expect, jest, test } from '@jest/globals';
import { docExamples, docPages, needsServers, writeExamples } from '../support/doc-examples.js';
import { packedProject, writeFiles } from '../support/packed';
import { generatePrisma } from '../support/prisma';
import { run, runTs, tsc } from '../support/run';

jest.setTimeout(300_000);

const examples = docExamples().filter(
  // test/nest compiles and runs those of its page.
  (example) => !needsServers(example) && !example.file.startsWith('nest/'),
);
let cwd;

beforeAll(async () => {
  cwd = await packedProject('packed');
  writeExamples(join(cwd, 'examples'), examples);
  // These are too heavy for the main install.
  mkdirSync(join(cwd, 'node_modules/@prisma'));
  for (const name of ['@prisma/adapter-pg', '@prisma/client', 'typeorm', 'vitest'])
    symlinkSync(resolve('test/integrations/node_modules', name), join(cwd, 'node_modules', name));
  await generatePrisma(join(cwd, 'examples/transactions'), 'postgresql');
  cpSync('test/package/fixtures/declarations.ts', join(cwd, 'examples/declarations.ts'));
  const compilerOptions = {
    strict: true,
    noEmit: true,
    declaration: true,
    target: 'es2023',
    module: 'nodenext',
    skipLibCheck: true,
    allowJs: true,
    types: ['node'],
  };
  writeFiles(cwd, {
    'tsconfig.json': { compilerOptions, include: ['examples'] },
  });
});

test('every example compiles, also to declarations', async () => {
  expect(await tsc([], { cwd })).toBe('');
});

// Those that are written for Jest run in `npm test`, and those that need a database in test/services.
const programs = examples.filter(
  ({ code, file }) =>
    !/@jest\/globals|\bapp\.listen\(/.test(code) && !/\.(test|spec)\.ts$/.test(file),
);

test.each(programs)('$file runs, and prints what its arrows say', async ({ file, code }) => {
  const lines = [...code.matchAll(/\/\/ → (.*)/g)].map(([, line]) => `${line}\n`).join('');
  const pattern = lines.replace(/[\\^$.*+?()[\]{}|]/g, '\\$&').replaceAll('…', '.*');
  expect(await runTs(join('examples', file), { cwd, timeout: 60_000 })).toMatch(
    new RegExp(`^${pattern}$`),
  );
});

test('a carrier reaches a worker thread, as the manual says', async () => {
  cpSync('test/package/fixtures/threads.mjs', join(cwd, 'threads.mjs'));
  expect(await run(process.execPath, ['threads.mjs'], { cwd })).toBe('acme,zeta\n');
});

test('the hooks and checkIsolation work in Vitest', async () => {
  cpSync('test/package/fixtures/vitest.spec.ts', join(cwd, 'vitest.spec.ts'));
  const vitest = [
    resolve('test/integrations/node_modules/vitest/vitest.mjs'),
    'run',
    'vitest.spec',
  ];
  expect(
    await run(process.execPath, vitest, { cwd, env: { ...process.env, NO_COLOR: '1' } }),
  ).toMatch(/Tests +3 passed/);
});

test('every entry point loads by require as well', async () => {
  const { exports } = JSON.parse(readFileSync('package.json', 'utf8'));
  const names = Object.keys(exports).map((entry) => join('hookscope', entry));
  const code = `for (const name of ${JSON.stringify(names)}) console.log(Object.keys(require(name)).length > 0)`;
  expect(await run(process.execPath, ['--input-type=commonjs', '-e', code], { cwd })).toBe(
    'true\n'.repeat(names.length),
  );
});

test('every link between the pages has its target', () => {
  const anchors = (page) =>
    [...readFileSync(page, 'utf8').matchAll(/^#+ (.*)/gm)].map(([, title]) =>
      title
        .toLowerCase()
        .replace(/[^\w -]/g, '')
        .replaceAll(' ', '-'),
    );
  const broken = docPages().flatMap((page) =>
    [...readFileSync(page, 'utf8').matchAll(/\]\(([\w./-]*)(?:#([\w-]+))?\)/g)]
      .filter(([, file, anchor]) => {
        const target = file ? join(dirname(page), file) : page;
        return !existsSync(target) || (anchor && !anchors(target).includes(anchor));
      })
      .map(([link]) => `${page}: ${link}`),
  );
  expect(broken).toEqual([]);
});
