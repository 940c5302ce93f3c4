import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { drizzle } from 'drizzle-orm/node-postgres';
import { createTransactionHook } from 'hookscope';
import { pgTransactions } from 'hookscope/pg';
import knex from 'knex';
import { Kysely, PostgresDialect, sql } from 'kysely';
import pg from 'pg';
import { Sequelize } from 'sequelize';
import { startEmbeddedDatabase } from '../../examples/orders/embedded';

// The drivers that the first release told its users to write. Their programs must keep working.

const ownForm = (client) => ({
  client: () => client,
  transaction: (db, run) => db.transaction(run),
  savepoint: (tx, run) => tx.transaction(run),
});

const recipes = {
  Knex(url) {
    const client = knex({ client: 'pg', connection: url });
    return [ownForm(client), (db, text) => db.raw(text), () => client.destroy()];
  },
  Kysely(connectionString) {
    const pool = new pg.Pool({ connectionString });
    const client = new Kysely({ dialect: new PostgresDialect({ pool }) });
    const driver = {
      client: () => client,
      transaction: (db, run) => db.transaction().execute(run),
      async savepoint(tx, run) {
        await sql`SAVEPOINT nested`.execute(tx);
        await run(tx).catch(() => sql`ROLLBACK TO SAVEPOINT nested`.execute(tx));
        await sql`RELEASE SAVEPOINT nested`.execute(tx);
      },
    };
    return [driver, (db, text) => sql.raw(text).execute(db), () => client.destroy()];
  },
  'Drizzle on pgTransactions'(connectionString) {
    const pool = new pg.Pool({ connectionString });
    const query = (client, text) => drizzle({ client }).execute(text);
    return [pgTransactions(pool), query, () => pool.end()];
  },
  "Drizzle's own form"(url) {
    const client = drizzle(url);
    return [ownForm(client), (db, text) => db.execute(text), () => client.$client.end()];
  },
  Sequelize(url) {
    const client = new Sequelize(url, { logging: false });
    const driver = {
      client: () => ({}),
      transaction: (_, run) => client.transaction((transaction) => run({ transaction })),
      savepoint: (parent, run) => client.transaction(parent, (transaction) => run({ transaction })),
    };
    const query = async (options, text) => ({ rows: (await client.query(text, options))[0] });
    return [driver, query, () => client.close()];
  },
};

let stop;
beforeAll(async () => void (stop = await startEmbeddedDatabase()), 60_000);
afterAll(() => stop());

test.each(Object.keys(recipes))('%s commits, rolls back and has savepoints', async (name) => {
  const [driver, query, close] = recipes[name](process.env.DATABASE_URL);
  const { useDb, withTransaction, afterCommit } = createTransactionHook(driver);
  const committed = [];
  const inSavepoint = (fn) => withTransaction(fn, { propagation: 'savepoint' });
  async function write(name) {
    await query(useDb(), `INSERT INTO items VALUES ('${name}')`);
    afterCommit(() => committed.push(name));
  }
  const twice = (name) => () => write(name).then(() => write(name));

  await query(useDb(), 'DROP TABLE IF EXISTS items');
  await query(useDb(), 'CREATE TABLE items (name text PRIMARY KEY)');
  await withTransaction(async () => {
    await write('a');
    await expect(inSavepoint(twice('b'))).rejects.toBeDefined();
    await inSavepoint(() => write('c'));
  });
  await expect(withTransaction(twice('d'))).rejects.toBeDefined();
  const { rows } = await query(useDb(), 'SELECT name FROM items ORDER BY name');
  await close();
  expect(rows.map((row) => row.name)).toEqual(['a', 'c']);
  expect(committed).toEqual(['a', 'c']);
});

// Drizzle rolls back a savepoint that it cannot release. The others leave the transaction spoilt.
test.each([
  ["Drizzle's own form", 'resolved', ['a']],
  ['Knex', 'HOOK_TRANSACTION_ABORTED', []],
  ['Kysely', 'HOOK_TRANSACTION_ABORTED', []],
])('%s, after a statement that was caught in a savepoint: %s', async (name, ...expected) => {
  const [driver, query, close] = recipes[name](process.env.DATABASE_URL);
  const { useDb, withTransaction } = createTransactionHook(driver);
  const write = async () => query(useDb(), "INSERT INTO items VALUES ('a')");
  await query(useDb(), 'DROP TABLE IF EXISTS items');
  await query(useDb(), 'CREATE TABLE items (name text PRIMARY KEY)');
  const ending = await withTransaction(async () => {
    await write();
    const inner = withTransaction(() => write().catch(() => {}), { propagation: 'savepoint' });
    await expect(inner).rejects.toBeDefined();
    return 'resolved';
  }).catch(({ code }) => code);
  const { rows } = await query(useDb(), 'SELECT name FROM items');
  await close();
  expect([ending, rows.map((row) => row.name)]).toEqual(expected);
});
