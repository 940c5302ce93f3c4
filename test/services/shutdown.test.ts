import { randomUUID } from 'node:crypto';
import { expect, test } from '@jest/globals';
import pg from 'pg';
import { until } from '../support/helpers';
import { startOrdersExample } from '../support/orders-example';
import { serviceUrl } from '../support/services';

async function query(url, text) {
  const client = new pg.Client(url);
  await client.connect();
  return (await client.query(text).finally(() => client.end())).rows;
}

test.each(['express', 'fastify'])(
  'the orders example on %s, sent SIGTERM under load, finishes every order and closes its pool last',
  async (FRAMEWORK) => {
    const name = `orders_${randomUUID().slice(0, 8)}`;
    await query(serviceUrl('DATABASE_URL'), `CREATE DATABASE ${name}`);
    const DATABASE_URL = new URL(`/${name}`, serviceUrl('DATABASE_URL')).href;
    const example = await startOrdersExample({ FRAMEWORK, DATABASE_URL });
    await query(DATABASE_URL, 'UPDATE stock SET quantity = 1000000');

    const answers = [];
    async function client() {
      // Until the server refuses the connection.
      for (
        let sent = 0, response;
        sent < 2000 && (response = await example.order().catch(() => {}));
        sent++
      ) {
        answers.push({ status: response.status, ...(await response.json()) });
      }
    }
    const load = Promise.all(Array.from({ length: 16 }, client));
    await until(() => answers.length >= 100, 60_000);
    const [{ pending }] = await query(
      DATABASE_URL,
      'SELECT count(*)::int - (SELECT count(*)::int FROM receipts) AS pending FROM orders',
    );
    const lines = (await example.stop()).trimEnd().split('\n');
    await load;

    expect(pending).toBeGreaterThan(0);
    expect(answers.filter(({ status }) => status !== 201)).toEqual([]);
    const accepted = answers.map(({ id }) => ({ id })).sort((a, b) => a.id - b.id);
    expect(await query(DATABASE_URL, 'SELECT id FROM orders ORDER BY id')).toEqual(accepted);
    expect(await query(DATABASE_URL, 'SELECT order_id AS id FROM receipts ORDER BY id')).toEqual(
      accepted,
    );
    const messages = lines
      .filter((line) => line.startsWith('{'))
      .map((line) => JSON.parse(line).message);
    expect([messages, lines.at(-1)]).toEqual([
      [...accepted.map(() => 'Request succeeded'), 'Pool closed'],
      'Stopped.',
    ]);
  },
  180_000,
);
