import { mkdtempSync, readFileSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import pg from 'pg';
import { docExamples } from '../support/doc-examples.js';
import { pack, writeFiles } from '../support/packed';
import { startProgram } from '../support/program';
import { run, runTs } from '../support/run';
import { serviceUrl } from '../support/services';

// As a reader would: in an empty folder, far from this project's packages.
const cwd = mkdtempSync(join(tmpdir(), 'getting-started-'));
const page = readFileSync('docs/getting-started.md', 'utf8');
const [install, runTests, curl] = [...page.matchAll(/^```sh\n(.*?)^```$/gms)].map(([, sh]) => sh);
const type = (commands, env) =>
  run('sh', ['-ec', commands], { cwd, env: { ...process.env, ...env } });
const filesOf = (folder) =>
  Object.fromEntries(
    docExamples()
      .filter(({ file }) => file.startsWith(folder))
      .map(({ file, code }) => [file.slice(folder.length), code]),
  );
let pool;

beforeAll(async () => {
  pool = new pg.Pool({ connectionString: serviceUrl('DATABASE_URL') });
  await pack(cwd);
  await type(install);
  writeFiles(cwd, filesOf('getting-started/'));
}, 600_000);

afterAll(() => (rmSync(cwd, { recursive: true }), pool.end()));

test("the page's tests pass, with no warning", async () => {
  const output = await type(runTests);
  expect(output).toMatch(/pass 2\n/);
  expect(output).not.toContain('HookWarning');
});

test('its service saves a note, refuses bad requests in JSON, logs and shuts down', async () => {
  const { origin, stop } = await startProgram('main.ts', {
    cwd,
    env: { DATABASE_URL: serviceUrl('DATABASE_URL') },
  });
  const post = async (token, text) => {
    const headers = { authorization: `Bearer ${token}`, 'content-type': 'application/json' };
    const response = await fetch(`${origin}/notes`, {
      method: 'POST',
      headers,
      body: JSON.stringify({ text }),
    });
    return [response.status, (await response.json()).message];
  };
  const answers = await Promise.all([
    type(curl, { PORT: new URL(origin).port }),
    post('', 'Tea'),
    post('user-1', ''),
  ]).catch(String);
  const { code, output } = await stop();
  expect([answers, code]).toEqual([
    ['Created', [401, 'Authentication is required.'], [400, expect.stringContaining('text')]],
    0,
  ]);
  expect(JSON.parse(output)).toMatchObject({ route: '/notes', statusCode: 201 });
  const { rows } = await pool.query(
    'SELECT user_id, text FROM notes JOIN activity USING (user_id)',
  );
  expect(rows).toEqual([{ user_id: 'user-1', text: 'Milk' }]);
});

test("the README's check passes, and each of its users has one visit", async () => {
  await pool.query('CREATE TABLE visits (name text)');
  const { hostname, port, username, password, pathname } = new URL(serviceUrl('DATABASE_URL'));
  const env = {
    PGHOST: hostname,
    PGPORT: port,
    PGUSER: username,
    PGPASSWORD: password,
    PGDATABASE: pathname.slice(1),
  };
  writeFiles(join(cwd, 'readme'), filesOf('README/'));
  await runTs('readme/app.spec.ts', { cwd, env: { ...process.env, ...env } });
  const { rows } = await pool.query(
    'SELECT count(*)::int AS visits, count(DISTINCT name)::int AS users FROM visits',
  );
  expect(rows).toEqual([{ visits: 34, users: 34 }]);
});
