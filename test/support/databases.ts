import { sql } from 'drizzle-orm';

// The recipes of docs/transactions.md. They read DATABASE_URL when they are loaded.
// `insert` builds a query without running it, where the library allows that.

const INSERT = 'INSERT INTO items VALUES ($1)';
const NAMES = 'SELECT name FROM items ORDER BY name';
const drizzleOn = (useDb) => ({
  insert: (name) =>
    (
      (query) => () =>
        query
    )(useDb().execute(sql`INSERT INTO items VALUES (${name})`)),
  rows: async () => (await useDb().execute(NAMES)).rows,
});

export const libraries = {
  async 'node-postgres'() {
    const { client, transactions } = await import('docs/transactions/pg');
    const { useDb } = transactions;
    const insert =
      (name, db = useDb()) =>
      () =>
        db.query(INSERT, [name]);
    return {
      transactions,
      insert,
      rows: async () => (await useDb().query(NAMES)).rows,
      close: () => client.end(),
    };
  },
  async Drizzle() {
    const { useOrm } = await import('docs/transactions/drizzle');
    return { ...(await libraries['node-postgres']()), ...drizzleOn(useOrm) };
  },
  async "Drizzle's own form"() {
    const { client, transactions } = await import('docs/transactions/drizzle-own');
    return {
      transactions,
      ...drizzleOn(transactions.useDb),
      close: () => client.$client.end(),
      runsLateQueries: true,
    };
  },
  async Knex() {
    const { client, transactions } = await import('docs/transactions/knex');
    const { useDb } = transactions;
    const insert =
      (name, query = useDb()('items').insert({ name })) =>
      () =>
        query;
    return {
      transactions,
      insert,
      rows: () => useDb()('items').orderBy('name'),
      close: () => client.destroy(),
    };
  },
  async Kysely() {
    const { client, transactions } = await import('docs/transactions/kysely');
    const { useDb } = transactions;
    const insert =
      (name, query = useDb().insertInto('items').values({ name })) =>
      () =>
        query.execute();
    return {
      transactions,
      insert,
      rows: () => useDb().selectFrom('items').select('name').orderBy('name').execute(),
      close: () => client.destroy(),
    };
  },
  async Sequelize() {
    const { client, transactions } = await import('docs/transactions/sequelize');
    const { useDb } = transactions;
    const insert =
      (name, options = useDb()) =>
      () =>
        client.query(INSERT, { ...options, bind: [name] });
    return {
      transactions,
      insert,
      rows: async () => (await client.query(NAMES, useDb()))[0],
      close: () => client.close(),
    };
  },
};
