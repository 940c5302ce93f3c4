import { describe, expect, jest, test } from '@jest/globals';
import { sequelizeTransactions } from 'hookscope/sequelize';
import { createPool, hearSockets, postgres } from '../../../adapters/databases/databases';
import { transactionSuite } from '../../../adapters/databases/suite';
import { until, withCode } from '../../../support/helpers';
import { createDatabase, installOf } from './load';

const { load, substitute, generatePrisma } = installOf('others');
substitute('kysely');
const libraries = await import('../libraries');
const particulars = await import('../particulars');
const database = await createDatabase(postgres, 'others');

function cancelling({ admin, transactions, tx, write, state }) {
  const { sql } = load('kysely');
  const sleeps =
    "SELECT FROM pg_stat_activity WHERE query = 'SELECT pg_sleep(600)' AND state = 'active'";
  const isSleeping = async () => (await admin().query(sleeps)).length > 0;
  function start(query, inflightQueryAbortStrategy) {
    const controller = new AbortController();
    const options = { signal: controller.signal, inflightQueryAbortStrategy };
    const answer = query.execute(transactions.db, options);
    return () => (
      controller.abort(new Error('aborted')),
      expect(answer).rejects.toThrow('aborted')
    );
  }

  test.each([
    ['cancel query', 'a', '+a'],
    ['kill session', '', '-a'],
  ])('%s stops a statement, and one that waits behind it is not sent', async (how, ...expected) => {
    // Kysely prints the error of a statement that was aborted.
    jest.spyOn(console, 'error').mockImplementation(() => {});
    async function work() {
      const abortFirst = start(sql`SELECT pg_sleep(600)`, how);
      await until(isSleeping);
      const abortSecond = start(sql`SELECT pg_sleep(600)`, how);
      await hearSockets();
      await abortSecond();
      expect(await isSleeping()).toBe(true);
      await abortFirst();
      throw new Error('undo');
    }
    let ending;
    await tx(async () => {
      await write('a');
      ending = await tx(work, 'savepoint').catch((error) => error);
    }).catch(() => {});
    expect([ending, await isSleeping(), ...(await state())]).toEqual([
      new Error('undo'),
      false,
      ...expected,
    ]);
  });
}

describe('Kysely 0.29', () =>
  transactionSuite('kysely', libraries.kysely, database, (tools) => {
    particulars.kysely(tools);
    cancelling(tools);
  }));

const { PrismaClient } = load(await generatePrisma('engineType = "client"'));
const { PrismaPg } = load('@prisma/adapter-pg');

function prisma(where) {
  const out = new Set();
  const pool = createPool(where, load('pg').Pool)
    .on('acquire', (client) => out.add(client))
    .on('release', (_, client) => out.delete(client));
  const create = (options) => new PrismaClient({ adapter: new PrismaPg(pool), ...options });
  const library = libraries.prismaOf(create);
  async function close() {
    await library.close();
    // Prisma 6 never returns a connection whose COMMIT or ROLLBACK has failed.
    for (const client of out) client.release(true);
    await pool.end();
  }
  return { ...library, close };
}

describe('Prisma 6', () => transactionSuite('prisma', prisma, database, particulars.prisma));

test('Sequelize 7 is refused', () => {
  const { PostgresDialect } = load('@sequelize/postgres');
  const sequelize = new (load('@sequelize/core').Sequelize)({ dialect: PostgresDialect });
  expect(() => sequelizeTransactions(sequelize)).toThrow(
    withCode('HOOK_INVALID_ARGUMENT', 'version 7'),
  );
});
