// One subject of bench/transactions.ts. JavaScript, because the main install lacks some of the libraries.
import { AsyncLocalStorage } from 'node:async_hooks';
import { createRequire } from 'node:module';

const [name, subject] = process.argv.slice(2);
const url = process.env.DATABASE_URL;
const createPool = async () => new (await import('pg')).default.Pool({ connectionString: url });

// Each gives the client, its own transaction, and the usual way to read the row of one name.
const libraries = {
  async pg() {
    const pool = await createPool();
    async function own(work) {
      const client = await pool.connect();
      try {
        await client.query('BEGIN');
        await work(client);
        await client.query('COMMIT');
      } catch (error) {
        await client.query('ROLLBACK');
        throw error;
      } finally {
        client.release();
      }
    }
    const find = async (db, name) =>
      (await db.query('SELECT name FROM items WHERE name = $1', [name])).rows;
    return [pool, own, find, (await import('hookscope/pg')).pgTransactions];
  },
  async prisma() {
    const { PrismaPg } = await import('@prisma/adapter-pg');
    const { PrismaClient } = await import(new URL('client.js', import.meta.url).href);
    const client = new PrismaClient({ adapter: new PrismaPg({ connectionString: url }) });
    const find = (db, name) => db.item.findMany({ where: { name } });
    const { prismaTransactions } = await import('hookscope/prisma');
    return [client, (work) => client.$transaction(work), find, prismaTransactions];
  },
  async drizzle(entry = 'drizzle-orm/node-postgres', connect = createPool) {
    // By `require`, with which Drizzle finds postgres.js on NODE_PATH.
    const require = createRequire(import.meta.url);
    const { eq } = require('drizzle-orm');
    const { pgTable, text } = require('drizzle-orm/pg-core');
    const items = pgTable('items', { name: text() });
    const client = require(entry).drizzle({ client: await connect() });
    const find = (db, name) => db.select().from(items).where(eq(items.name, name));
    const { drizzleTransactions } = await import('hookscope/drizzle');
    return [client, (work) => client.transaction(work), find, drizzleTransactions];
  },
  postgresJs: () =>
    libraries.drizzle('drizzle-orm/postgres-js', async () =>
      (await import('postgres')).default(url),
    ),
  async kysely() {
    const { Kysely, PostgresDialect } = await import('kysely');
    const client = new Kysely({ dialect: new PostgresDialect({ pool: await createPool() }) });
    const find = (db, name) =>
      db.selectFrom('items').select('name').where('name', '=', name).execute();
    const { kyselyTransactions } = await import('hookscope/kysely');
    return [client, (work) => client.transaction().execute(work), find, kyselyTransactions];
  },
  async knex() {
    const client = (await import('knex')).default({ client: 'pg', connection: url });
    const find = (db, name) => db('items').where({ name });
    const { knexTransactions } = await import('hookscope/knex');
    return [client, (work) => client.transaction(work), find, knexTransactions];
  },
  async typeorm() {
    const { DataSource, EntitySchema } = await import('typeorm');
    const Item = new EntitySchema({
      name: 'items',
      columns: { name: { type: 'text', primary: true } },
    });
    const client = await new DataSource({ type: 'postgres', url, entities: [Item] }).initialize();
    const find = (db, name) => db.findBy(Item, { name });
    const { typeormTransactions } = await import('hookscope/typeorm');
    return [client, (work) => client.transaction(work), find, typeormTransactions];
  },
  async sequelize() {
    const { DataTypes, Sequelize } = await import('sequelize');
    const client = new Sequelize(url, { logging: false });
    const Item = client.define(
      'item',
      { name: { type: DataTypes.TEXT, primaryKey: true } },
      { timestamps: false },
    );
    const own = (work) => client.transaction((transaction) => work({ transaction }));
    const find = (db, name) => Item.findAll({ where: { name }, ...db });
    return [client, own, find, (await import('hookscope/sequelize')).sequelizeTransactions];
  },
};

const [client, own, find, driver] = await libraries[name]();

// Each gives a function that runs `work(getDb)` in a transaction, and one that surrounds a turn.
const subjects = {
  own: () => [(work) => own((tx) => work(() => tx)), (turn) => turn()],
  storage() {
    const storage = new AsyncLocalStorage();
    const getDb = () => storage.getStore();
    return [
      (work) => own((tx) => storage.run(tx, work, getDb)),
      (turn) => storage.run(client, turn),
    ];
  },
  async hookscope() {
    const { createTransactionHook, runHookContext } = await import('hookscope');
    const { db, withTransaction } = createTransactionHook(driver(client));
    const getDb = () => db;
    return [(work) => withTransaction(() => work(getDb)), runHookContext];
  },
};

const [transact, surround] = await subjects[subject]();
const admin = await createPool();
await admin.query(`CREATE TABLE IF NOT EXISTS items (name text PRIMARY KEY);
  INSERT INTO items VALUES ('bench') ON CONFLICT DO NOTHING`);
await admin.end();

async function takeTurn({ statements, count }) {
  async function work(getDb) {
    for (let n = 0; n < statements; n++)
      if ((await find(getDb(), 'bench')).length !== 1) throw new Error('The row was not found.');
  }
  const before = process.cpuUsage();
  for (let n = 0; n < count; n++) await transact(work);
  const { user, system } = process.cpuUsage(before);
  process.send((user + system) / count);
}

process.on('message', (order) => surround(() => takeTurn(order)));
process.on('disconnect', () => process.exit());
process.send('ready');
