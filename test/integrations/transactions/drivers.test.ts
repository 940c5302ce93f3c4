import { describe, expect, test } from '@jest/globals';
import Database from 'better-sqlite3';
import { drizzle as drizzleOnSqlite } from 'drizzle-orm/better-sqlite3';
import { drizzle as drizzleOnPg } from 'drizzle-orm/node-postgres';
import { createTransactionHook } from 'hookscope';
import { drizzleTransactions } from 'hookscope/drizzle';
import { knexTransactions } from 'hookscope/knex';
import { kyselyTransactions } from 'hookscope/kysely';
import { typeormTransactions } from 'hookscope/typeorm';
import knex from 'knex';
import { Kysely, sql, SqliteDialect } from 'kysely';
import pg from 'pg';
import { BaseEntity, DataSource, EntitySchema } from 'typeorm';
import { effectOf } from '../../../adapters/databases/sql/effects';
import { nodePostgres, postgres } from '../../adapters/databases/databases';
import { withCode } from '../../support/helpers';
import { transactionSuite } from '../../adapters/databases/suite';
import { attachSuite } from './attach';
import * as libraries from './libraries';
import * as particulars from './particulars';

describe('pg on PostgreSQL', () =>
  transactionSuite('pg', nodePostgres, postgres, particulars.nodePostgres));

for (const name of ['prisma', 'drizzle', 'kysely', 'knex', 'typeorm', 'sequelize']) {
  describe.each([postgres, libraries.mariadb])(`${name} on $name`, (database) =>
    transactionSuite(name, libraries[name], database, particulars[name]),
  );
}

describe('drizzle on postgres.js', () =>
  transactionSuite('postgresJs', libraries.postgresJs, postgres, particulars.drizzle));

describe.each([postgres, libraries.mariadb])("TypeORM's attach on $name", (database) =>
  attachSuite({ BaseEntity, DataSource, EntitySchema }, database),
);

test('the statements that are refused on MariaDB are those that commit there', async () => {
  const admin = await libraries.mariadb.connect();
  await admin.query('DROP TABLE IF EXISTS scratch, moved');
  const texts = [
    'CREATE TABLE scratch (n int)',
    '# why\n/* not */ alter table scratch add m int',
    '/*!50100 CREATE INDEX by_n ON scratch (n) */',
    'TRUNCATE `scratch`',
    'ANALYZE TABLE `scratch`',
    'ANALYZE SELECT 1',
    'CHECK TABLE scratch',
    'CHECKSUM TABLE scratch',
    'OPTIMIZE LOCAL TABLE scratch',
    'REPAIR TABLE scratch',
    'FLUSH STATUS',
    'RENAME TABLE scratch TO moved',
    'DROP TABLE moved',
    'CREATE OR REPLACE TEMPORARY TABLE brief (n int)',
    'DROP TEMPORARY TABLE `brief`',
    "PREPARE one FROM 'SELECT 1'",
    'DROP PREPARE one',
    `SELECT 'it\\'s; DROP', "'; DROP", 1 AS \`; DROP\` -- ; DROP`,
  ];
  const commits = [];
  for (const text of texts) {
    await admin.query('BEGIN');
    await admin.query(text);
    const [{ open }] = await admin.query('SELECT @@in_transaction AS open');
    if (!open) commits.push(text);
  }
  await admin.close();
  expect(texts.filter((text) => effectOf(text, 'mysql'))).toEqual(commits);
});

describe('clients with one connection', () => {
  const refused = (text) => withCode('HOOK_INVALID_ARGUMENT', text);

  test('Drizzle and TypeORM on better-sqlite3 are refused', () => {
    const source = new DataSource({ type: 'better-sqlite3', database: ':memory:' });
    expect(() => typeormTransactions(source)).toThrow(refused('SQLite'));
    expect(() => drizzleTransactions(drizzleOnSqlite(':memory:'))).toThrow(refused('SQLite'));
  });

  test('Drizzle on a pg.Client is refused', async () => {
    const client = new pg.Client(postgres.url());
    await client.connect();
    const { withTransaction } = createTransactionHook(drizzleTransactions(drizzleOnPg(client)));
    await expect(withTransaction(() => {}).finally(() => client.end())).rejects.toEqual(
      refused('pool'),
    );
  });

  test.each([
    [
      'Kysely',
      () => new Kysely({ dialect: new SqliteDialect({ database: new Database(':memory:') }) }),
      kyselyTransactions,
      { accessMode: 'read only' },
      async (db, text) => (await sql.raw(text).execute(db)).rows,
    ],
    [
      'Knex',
      () => knex({ client: 'better-sqlite3', connection: ':memory:', useNullAsDefault: true }),
      knexTransactions,
      { readOnly: true },
      (db, text) => db.raw(text),
    ],
  ])(
    '%s lends better-sqlite3 to one caller at a time',
    async (_, create, driver, options, query) => {
      const client = create();
      const { db, withTransaction } = createTransactionHook(driver(client));
      const insert = (name) => query(db, `INSERT INTO items VALUES ('${name}')`);
      await query(db, 'CREATE TABLE items (name text)');
      await Promise.allSettled([
        withTransaction(() => insert('a').then(() => query(db, 'nonsense'))),
        withTransaction(() => withTransaction(() => insert('b'), { propagation: 'savepoint' })),
      ]);
      expect(await query(db, 'SELECT name FROM items')).toEqual([{ name: 'b' }]);
      await expect(withTransaction(() => {}, { options })).rejects.toEqual(refused('no option'));
      await client.destroy();
    },
  );
});
