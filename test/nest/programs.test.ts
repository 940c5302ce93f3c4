import { cpSync, rmSync } from 'node:fs';
import { expect, test } from '@jest/globals';
import { docExamples, writeExamples } from '../support/doc-examples.js';
import { runNode, tsc } from '../support/run';
import { serviceUrl } from '../support/services';

// Each is compiled by tsc, as Nest's own tools do, where it finds the packages of test/nest.
const FOLDER = 'test/nest/.cache';
const env = () => ({
  ...process.env,
  DATABASE_URL: serviceUrl('DATABASE_URL'),
  REDIS_URL: serviceUrl('REDIS_URL'),
});

test('the example compiles, and its tests pass', async () => {
  const cwd = `${FOLDER}/example`;
  rmSync(cwd, { recursive: true, force: true });
  cpSync('examples/nest', cwd, { recursive: true });
  expect(await tsc([], { cwd })).toBe('');
  expect(await runNode(['--test', 'dist/notes.e2e.js'], { cwd, env: env() })).toMatch(/pass 4\n/);
});

test("the manual's resolver, feed, jobs and processor each run as the right user", async () => {
  const cwd = `${FOLDER}/manual/nest`;
  writeExamples(
    `${FOLDER}/manual`,
    docExamples().filter(({ file }) => file.startsWith('nest/')),
  );
  cpSync('examples/nest/tsconfig.json', `${cwd}/tsconfig.json`);
  cpSync('test/nest/fixtures/manual.js', `${cwd}/main.js`);
  expect(await tsc([], { cwd })).toBe('');
  expect(JSON.parse(await runNode(['main.js'], { cwd, env: env(), timeout: 60_000 }))).toEqual({
    resolved: ['a', 'b', 'Authentication is required.'],
    feeds: ['for a', 'for b'],
    carried: ['r1', 'r1'],
    sweepsDiffer: true,
    warnings: [],
  });
});
