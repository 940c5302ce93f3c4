import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { createApp } from 'docs/multi-tenant/app';
import { readFileSync } from 'node:fs';
import request from 'supertest';
import { createPool, postgres, withUrl } from '../adapters/databases/databases';
import { isolate } from '../support/helpers';

isolate();
const [, schema] = /^```sql\n(.*?)^```$/ms.exec(readFileSync('docs/multi-tenant.md', 'utf8'));
const role = withUrl(postgres, { username: 'notes_app', password: 'test' });
const pool = createPool({ ...role, poolSize: 2 });
const app = createApp(pool, async (token) => /^key-of-(.+)/.exec(token)?.[1]);
let admin;

beforeAll(async () => {
  admin = await postgres.connect();
  await admin.query(`DROP TABLE IF EXISTS notes; DROP ROLE IF EXISTS notes_app;
    CREATE ROLE notes_app LOGIN PASSWORD 'test'; ${schema}`);
});
afterAll(async () => {
  await pool.end();
  await admin.query('DROP TABLE notes; DROP ROLE notes_app').finally(admin.close);
});

test('each of many tenants at once reads and writes its own notes alone', async () => {
  const tenants = Array.from({ length: 20 }, (_, n) => `tenant-${n + 10}`);
  const as = (tenant, method) =>
    request(app)[method]('/notes').auth(`key-of-${tenant}`, { type: 'bearer' });
  const own = tenants.map((tenant) => [{ body: `by ${tenant}` }]);
  const bodies = async (all) => (await Promise.all(all)).map(({ body }) => body);

  const written = tenants.map((tenant) => as(tenant, 'post').send({ body: `by ${tenant}` }));
  expect(await bodies(written)).toEqual(own);
  expect(await bodies(tenants.map((tenant) => as(tenant, 'get')))).toEqual(own);
  expect(await admin.query('SELECT tenant, body FROM notes ORDER BY tenant')).toEqual(
    tenants.map((tenant) => ({ tenant, body: `by ${tenant}` })),
  );
  expect((await pool.query('TABLE notes')).rows).toEqual([]);
});

test('a request without a known key is refused', () =>
  request(app).get('/notes').auth('unknown', { type: 'bearer' }).expect(401));
