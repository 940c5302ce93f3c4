import { PrismaMariaDb } from '@prisma/adapter-mariadb';
import { PrismaPg } from '@prisma/adapter-pg';
import { sql } from 'drizzle-orm';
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
import Cursor from 'pg-cursor';
import { DataTypes, Sequelize, Transaction } from 'sequelize';
import { DataSource, EntitySchema } from 'typeorm';
import { createPool, hearSockets, postgres } from '../../adapters/databases/databases';
import { until } from '../../support/helpers';
import { generatePrisma } from '../../support/prisma';
import { serviceUrl } from '../../support/services';

// test/adapters/databases/databases.ts says what the suite needs of a database and of a library.

export const mariadb = {
  name: 'MariaDB',
  url: () => serviceUrl('MYSQL_URL'),
  aborts: false,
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
    client: database === postgres ? 'pg' : 'mysql2',
    connection: database.url(),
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
    dialect:
      database === postgres
        ? new PostgresDialect({ pool: createPool(database.url()), cursor: Cursor })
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

export function drizzle(database, connectToPostgres = drizzleOnPg) {
  const [connect, items] =
    database === postgres
      ? [connectToPostgres, pgTable('items', { name: text() })]
      : [drizzleOnMysql, mysqlTable('items', { name: varchar({ length: 40 }) })];
  const client = connect(database.url(), { schema: { items }, mode: 'planetscale' });
  client.$client.on?.('error', () => {});
  return {
    client,
    driver: drizzleTransactions,
    query: async (db, text) => rowsOf(await db.execute(sql.raw(text))),
    insert(db, name) {
      const query = db.insert(items).values({ name }).prepare();
      return () => query.execute();
    },
    inner: (db, work) => db.transaction(work),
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
    close: () => client.$client.end(),
  };
}

export function postgresJs(database) {
  const library = drizzle(database, drizzleOnPostgresJs);
  return { ...library, query: (db, text) => db.execute(sql.raw(text)) };
}

export const Item = new EntitySchema({
  name: 'items',
  columns: { name: { type: 'varchar', primary: true } },
});

export async function typeorm(database) {
  const type = database === postgres ? 'postgres' : 'mariadb';
  const client = await new DataSource({ type, url: database.url(), entities: [Item] }).initialize();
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
  const client = new Sequelize(database.url(), { logging: false, pool: { max: 10 } });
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

export async function prisma(database) {
  const [provider, adapter] =
    database === postgres
      ? ['postgresql', new PrismaPg({ connectionString: database.url() })]
      : ['mysql', new PrismaMariaDb(database.url().replace('mysql:', 'mariadb:'))];
  const file = await generatePrisma(`test/integrations/.cache/${provider}`, provider, 'ts');
  const { PrismaClient } = await import(file);
  const createClient = (options) => new PrismaClient({ adapter, ...options });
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
    keep:
      ({ item }) =>
      (name) =>
        item.create({ data: { name } }),
    close: () => client.$disconnect(),
  };
}
