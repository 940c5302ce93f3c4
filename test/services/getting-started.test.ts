import { expect, test } from '@jest/globals';
import pg from 'pg';
import { startProgram } from '../support/program';
import { serviceUrl } from '../support/services';

test('the service of docs/getting-started.md saves a note, refuses bad requests, logs and shuts down', async () => {
  const env = { DATABASE_URL: serviceUrl('DATABASE_URL'), NODE_ENV: 'test' };
  const { origin, stop } = await startProgram('.cache/docs/getting-started/main.ts', { env });
  const post = async (token, text) => {
    const headers = {
      authorization: `Bearer ${token}`,
      'content-type': 'application/json',
      'accept-language': 'de-DE',
    };
    return (
      await fetch(`${origin}/notes`, { method: 'POST', headers, body: JSON.stringify({ text }) })
    ).status;
  };
  const statuses = await Promise.all([
    post('secret', 'Milch'),
    post('guess', 'Tee'),
    post('secret', ''),
  ]).catch(String);
  const { code, output } = await stop();
  expect([statuses, code]).toEqual([[201, 401, 400], 0]);
  expect(JSON.parse(output)).toMatchObject({ userId: 'user-1', route: '/notes', statusCode: 201 });

  const pool = new pg.Pool({ connectionString: env.DATABASE_URL });
  const { rows } = await pool
    .query('SELECT text, locale FROM notes JOIN activity USING (user_id)')
    .finally(() => pool.end());
  expect(rows).toEqual([{ text: 'Milch', locale: 'de' }]);
});
