import { PrismaMariaDb } from '@prisma/adapter-mariadb';
import { PrismaPg } from '@prisma/adapter-pg';
import { eq, sql } from 'drizzle-orm';
import { mysqlTable, varchar } from 'drizzle-orm/mysql-core';
import { drizzle as drizzleOnMysql } from 'drizzle-orm/mysql2';
import { drizzle as drizzleOnPg } from 'drizzle-orm/node-postgres';
import { pgTable, text } from 'drizzle-orm/pg-core';
import { drizzle as drizzleOnPostgresJs } from 'drizzle-orm/postgres-js';
import { drizzleTransactions } from 'hookscope/drizzle';
import { knexTransactions } from 'hookscope/knex';
import { kyselyTransactions } from 'hookscope/kysely';
import { prismaTransactions } from 'hookscope/prisma';
import { sequelizeTransactions } from 'hookscope/sequelize';
import { typeormTransactions } from 'hookscope/typeorm';
import createKnex from 'knex';
import { Kysely, MysqlDialect, PostgresDialect, sql as kyselySql } from 'kysely';
import mysql from 'mysql2';
import { Readable } from 'node:stream';
import postgresClient from 'postgres';
import Cursor from 'pg-cursor';
import { DataTypes, Sequelize, Transaction } from 'sequelize';
import { DataSource, EntitySchema } from 'typeorm';
import { createPool, hearSockets, isPostgres } from '../../adapters/databases/databases';
import { until } from '../../support/helpers';
import { generatePrisma } from '../../support/prisma';
import { serviceUrl } from '../../support/services';

// test/adapters/databases/databases.ts says what the suite needs of a database and of a library.

export const mariadb = {
  name: 'MariaDB',
  url: () => serviceUrl('MYSQL_URL'),
  aborts: false,
  poolSize: 10,
  connectionId: 'SELECT CONNECTION_ID() AS id',
  async connect() {
    const client = mysql.createConnection(this.url()).promise();
    const query = async (text) => (await client.query(text))[0];
    const none = async (from) =>
      (await query(`SELECT 1 FROM information_schema.${from}`)).length === 0;
    // The default since MariaDB 11.6. Without it there are no serialization failures.
    await query('SET GLOBAL innodb_snapshot_isolation = ON');
    return {
      query,
      close: () => client.end(),
      async kill(id) {
        await query(`KILL ${id}`);
        await until(() => none(`processlist WHERE id = ${id}`));
        await hearSockets();
      },
      // A transaction that is still open holds a lock on each table that it has used.
      allEnded: () => query('LOCK TABLES items WRITE WAIT 5').then(() => query('UNLOCK TABLES')),
    };
  },
};

const rowsOf = (result) => result.rows ?? result[0];
const readAll = (rows) => Readable.from(rows).toArray();

export function knex(database) {
  const client = createKnex({
    client: isPostgres(database) ? 'pg' : 'mysql2',
    connection: database.url(),
    pool: { min: 0, max: database.poolSize },
    log: { warn() {} },
  });
  return {
    client,
    driver: knexTransactions,
    query: async (db, text) => rowsOf(await db.raw(text)),
    insert(db, name) {
      const query = db('items').insert({ name });
      return () => query;
    },
    inner: (db, work) => db.transaction(async (trx) => work(trx)),
    streamLocked: (db, id) => readAll(db('locks').where({ id }).forUpdate().stream()),
    readOnly: { readOnly: true },
    close: () => client.destroy(),
  };
}

export function kysely(database) {
  const client = new Kysely({
    dialect: isPostgres(database)
      ? new PostgresDialect({ pool: createPool(database), cursor: Cursor })
      : new MysqlDialect({ pool: mysql.createPool(database.url()) }),
  });
  return {
    client,
    driver: kyselyTransactions,
    query: async (db, text) => (await kyselySql.raw(text).execute(db)).rows,
    insert(db, name) {
      const query = db.insertInto('items').values({ name });
      return () => query.execute();
    },
    inner: (db, work) => db.transaction().execute(work),
    streamLocked: (db, id) =>
      readAll(db.selectFrom('locks').selectAll().where('id', '=', id).forUpdate().stream()),
    readOnly: { accessMode: 'read only' },
    close: () => client.destroy(),
  };
}

export function drizzle(database, toPostgres = [drizzleOnPg, createPool]) {
  const [[connect, openPool], items] = isPostgres(database)
    ? [toPostgres, pgTable('items', { name: text('name') })]
    : [
        [drizzleOnMysql, () => mysql.createPool(database.url()).promise()],
        mysqlTable('items', { name: varchar('name', { length: 40 }) }),
      ];
  const pool = openPool(database);
  const client = connect(pool, { schema: { items }, mode: 'planetscale' });
  return {
    client,
    driver: drizzleTransactions,
    query: async (db, text) => rowsOf(await db.execute(sql.raw(text))),
    insert(db, name) {
      const query = db.insert(items).values({ name }).prepare();
      return () => query.execute();
    },
    inner: (db, work) => db.transaction(work),
    find: (db, name) => db.select().from(items).where(eq(items.name, name)),
    streamLocked: (db, id) =>
      readAll(
        db
          .select({ n: sql`n` })
          .from(sql`locks`)
          .where(sql`id = ${id}`)
          .for('update')
          .iterator(),
      ),
    readOnly: { accessMode: 'read only' },
    close: () => pool.end(),
  };
}

export function postgresJs(database) {
  const openPool = () => postgresClient(database.url(), { max: database.poolSize, onnotice() {} });
  const library = drizzle(database, [drizzleOnPostgresJs, openPool]);
  return { ...library, query: (db, text) => db.execute(sql.raw(text)) };
}

export const Item = new EntitySchema({
  name: 'items',
  columns: { name: { type: 'varchar', primary: true } },
});

export async function typeorm(database) {
  const type = isPostgres(database) ? 'postgres' : 'mariadb';
  const client = await new DataSource({
    type,
    url: database.url(),
    poolSize: database.poolSize,
    entities: [Item],
  }).initialize();
  return {
    client,
    driver: typeormTransactions,
    repeatableRead: 'REPEATABLE READ',
    query: (db, text) => db.query(text),
    insert(db, name) {
      const query = db.createQueryBuilder().insert().into(Item).values({ name });
      return () => query.execute();
    },
    inner: (db, work) => db.transaction(work),
    streamLocked: async (db, id) =>
      readAll(await db.queryRunner.stream(`SELECT n FROM locks WHERE id = ${id} FOR UPDATE`)),
    keep(db) {
      const repository = db.getRepository(Item).extend({
        add(name) {
          return this.save({ name });
        },
      });
      return (name) => repository.add(name);
    },
    close: () => client.destroy(),
  };
}

export function sequelize(database) {
  const client = new Sequelize(database.url(), {
    logging: false,
    pool: { max: database.poolSize },
  });
  const columns = { name: { type: DataTypes.STRING, primaryKey: true } };
  const model = client.define('item', columns, { timestamps: false });
  return {
    client,
    driver: sequelizeTransactions,
    repeatableRead: Transaction.ISOLATION_LEVELS.REPEATABLE_READ,
    query: async (db, text) => (await client.query(text, db))[0],
    insert: (db, name) => () => model.create({ name }, db),
    inner: (db, work) => client.transaction(db, (transaction) => work({ transaction })),
    keep: (db) => (name) => model.findOrCreate({ where: { name }, ...db }),
    close: () => client.close(),
  };
}

const generated = {};

export async function prisma(database) {
  const [provider, adapter] = isPostgres(database)
    ? ['postgresql', new PrismaPg({ connectionString: database.url(), max: database.poolSize })]
    : ['mysql', new PrismaMariaDb(database.url().replace('mysql:', 'mariadb:'))];
  generated[provider] ??= await generatePrisma(
    `test/integrations/.cache/${provider}`,
    provider,
    'ts',
  );
  const { PrismaClient } = await import(generated[provider]);
  return prismaOf((options) => new PrismaClient({ adapter, ...options }));
}

export function prismaOf(createClient) {
  const client = createClient();
  return {
    client,
    createClient,
    driver: prismaTransactions,
    repeatableRead: 'RepeatableRead',
    query: (db, text) => db.$queryRawUnsafe(text),
    insert(db, name) {
      const query = db.item.create({ data: { name } });
      return () => query;
    },
    inner: (db, work) => db.$transaction(work),
    find: (db, name) => db.item.findUnique({ where: { name } }),
    patient: { maxWait: 60_000, timeout: 60_000 },
    keep:
      ({ item }) =>
      (name) =>
        item.create({ data: { name } }),
    close: () => client.$disconnect(),
  };
}
