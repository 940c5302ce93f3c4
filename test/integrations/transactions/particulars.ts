import { beforeEach, expect, jest, test } from '@jest/globals';
import cls from 'cls-hooked';
import { inArray, sql } from 'drizzle-orm';
import * as mysqlCore from 'drizzle-orm/mysql-core';
import * as pgCore from 'drizzle-orm/pg-core';
import { drizzle as drizzleOnPg } from 'drizzle-orm/node-postgres';
import { createTransactionHook } from 'hookscope';
import { beginTestTransaction } from 'hookscope/testing';
import { Model } from 'objection';
import Cursor from 'pg-cursor';
import { Readable } from 'node:stream';
import { promisify } from 'node:util';
import { isPostgres } from '../../adapters/databases/databases';
import { gate, sleep, withCode } from '../../support/helpers';
import { Item } from './libraries';

// What only one library has. Each of these is given the tools of the suite.

const ENDED = withCode('HOOK_TRANSACTION_ENDED');
const INVALID = withCode('HOOK_INVALID_ARGUMENT');

export function nodePostgres({ transactions, tx, failing, insert, saved }) {
  const openCursor = () => transactions.useDb().query(new Cursor('SELECT generate_series(1, 99)'));

  test('a cursor that is left open is closed, and does not seem to be at its end', async () => {
    await failing(() => openCursor().read(1));
    const cursor = await tx(async () => {
      await tx(() => openCursor().read(1), 'savepoint');
      void insert('a');
      return [openCursor(), openCursor()][1];
    });
    await expect(cursor.read(1)).rejects.toEqual(ENDED);
    await cursor.close();
    expect(await saved()).toBe('a');
  });

  test('a stream that is being read may finish, and any other is destroyed', async () => {
    // The shape of pg-query-stream: a Readable that hands pg's calls to a cursor.
    function openStream() {
      const cursor = new Cursor('SELECT generate_series(1, 99)');
      const stream = new Readable({
        objectMode: true,
        read: () => cursor.read(1, (_, [row = null]) => stream.push(row)),
        destroy: (error, done) => cursor.close(() => done(error)),
      });
      for (const name of Object.getOwnPropertyNames(Cursor.prototype))
        if (/^(handle|submit)/.test(name)) stream[name] = cursor[name].bind(cursor);
      return transactions.useDb().query(stream);
    }
    const [rows] = await tx(() => [openStream().toArray()]);
    expect([(await rows).length, (await tx(openStream)).destroyed]).toEqual([99, true]);
  });

  test('connect() on db lends the connection of the transaction', async () => {
    const { db } = transactions;
    async function asLibrary(name) {
      const client = await db.connect();
      await client.query(`BEGIN`);
      await client.query(`INSERT INTO items VALUES (${client.escapeLiteral(name)})`);
      await client.query('COMMIT').finally(() => client.release());
      return client;
    }
    await asLibrary('a');
    await failing(() => asLibrary('b'));
    const kept = await tx(() => asLibrary('c'));
    await expect(kept.query('SELECT 1')).rejects.toEqual(ENDED);
    await failing(() => promisify(db.connect)().then((client) => insert('d', client)));
    expect(await saved()).toBe('a c');
  });

  test("Drizzle's own transaction on the handle does not commit the outer one", async () => {
    const orm = () => drizzleOnPg(transactions.useDb());
    await failing(() => orm().transaction((db) => db.execute(sql`INSERT INTO items VALUES ('a')`)));
    expect(await saved()).toBe('');
  });
}

export function knex({ database, transactions, library, tx, failing, insert, saved }) {
  test('batchInsert stays inside', async () => {
    const { db } = transactions;
    await failing(async () => {
      await db.batchInsert('items', [{ name: 'a' }, { name: 'b' }], 1);
      expect(await db('items')).toHaveLength(2);
    });
    expect(await saved()).toBe('');
  });

  test('a timeout cancels its statement', async () => {
    const slow = isPostgres(database) ? 'SELECT pg_sleep(600)' : 'SELECT SLEEP(600)';
    const work = () => transactions.db.raw(slow).timeout(100, { cancel: true });
    await expect(tx(work)).rejects.toMatchObject({ name: 'KnexTimeoutError' });
  });

  if (database.aborts)
    test('a statement that fails on the bare connection is not missed', async () => {
      async function work() {
        const connection = await transactions.useDb().client.acquireConnection();
        await connection.query('nonsense').catch(() => {});
      }
      await expect(tx(work)).rejects.toEqual(withCode('HOOK_TRANSACTION_ABORTED'));
    });

  test('commit() on the handle is refused', async () => {
    await expect(tx(() => insert('a').then(() => transactions.db.commit()))).rejects.toEqual(
      INVALID,
    );
    expect(await saved()).toBe('');
  });

  test('an inner transaction may be ended by its own commit() and rollback()', async () => {
    const { db } = transactions;
    await tx(async () => {
      await db.transaction((trx) => void insert('a', trx).then(trx.commit));
      await db.transaction((trx) => insert('b', trx).then(() => trx.rollback()));
      for (const end of ['commit', 'rollback']) {
        const trx = await db.transaction();
        await insert(end, trx);
        await trx[end]();
      }
    });
    expect(await saved()).toBe('a commit');
  });

  test('transacting() takes the handle', async () => {
    const items = library().client('items');
    await failing(() => items.insert({ name: 'a' }).transacting(transactions.useDb()));
    const kept = transactions.db('items');
    await failing(() => kept.insert({ name: 'b' }).transacting(transactions.useDb()));
    expect(await saved()).toBe('');
  });

  test("Objection's models can be bound to db, and builders of db nest", async () => {
    const { db } = transactions;
    const Bound = class extends Model {
      static tableName = 'items';
      static idColumn = 'name';
    }.bindKnex(db);
    await Bound.query().insert({ name: 'a' });
    await failing(() => Bound.query().insert({ name: 'b' }));
    const inner = db('items').select('name').where('name', db.raw('?', 'a'));
    expect(await db('items').whereIn('name', inner)).toEqual([{ name: 'a' }]);
    expect([await saved(), Reflect.ownKeys(db).includes('$$objection')]).toEqual(['a', true]);
  });
}

export function kysely({ transactions, library, seen, tx, insert, saved }) {
  test('builders of db nest, and a client that was derived from it warns in a transaction', async () => {
    const { db } = transactions;
    await insert('a');
    const inner = db.selectFrom('items').select('name');
    const outer = db.selectFrom(inner.as('inner')).selectAll().where('name', 'in', inner);
    expect(await outer.execute()).toEqual([{ name: 'a' }]);
    const derived = db.withoutPlugins();
    await tx(() => derived.selectFrom('items').selectAll().execute());
    expect(seen.warnings()).toEqual([withCode('HOOK_TRANSACTION_MISSED')]);
  });

  test('startTransaction() on the handle is a savepoint, which takes no options', async () => {
    const { db } = transactions;
    await tx(async () => {
      for (const end of ['commit', 'rollback']) {
        const trx = await db.startTransaction().execute();
        await insert(end, trx);
        await trx[end]().execute();
      }
    });
    for (const begin of ['transaction', 'startTransaction']) {
      const strict = () =>
        db[begin]()
          .setIsolationLevel('serializable')
          .execute(() => {});
      await expect(tx(strict)).rejects.toEqual(INVALID);
    }
    expect(await saved()).toBe('commit');
  });

  test('the plugins of the client apply once, and streams work', async () => {
    const transformResult = jest.fn(async ({ result }) => result);
    const plugin = { transformQuery: ({ node }) => node, transformResult };
    const own = createTransactionHook(library().driver(library().client.withPlugin(plugin)));
    await own.withTransaction(() => insert('a', own.db));
    expect(transformResult).toHaveBeenCalledTimes(1);
    const stream = () => transactions.db.selectFrom('items').selectAll().stream();
    expect(await tx(() => insert('b').then(() => Readable.from(stream()).toArray()))).toEqual([
      { name: 'a' },
      { name: 'b' },
    ]);
  });
}

export function drizzle({ database, transactions, library, tx, insert, saved }) {
  test('with replicas, reads and $primary stay inside', async () => {
    const { client, driver, query } = library();
    const { withReplicas } = isPostgres(database) ? pgCore : mysqlCore;
    const { db, withTransaction } = createTransactionHook(driver(withReplicas(client, [client])));
    const kept = db.$primary;
    async function work() {
      await insert('a', db.$primary);
      await insert('b', kept);
      const rows = await db.select().from(client._.fullSchema.items);
      throw new Error(`${rows.length} and ${(await query(kept, 'SELECT * FROM items')).length}`);
    }
    await expect(withTransaction(work)).rejects.toThrow('2 and 2');
    expect(await saved()).toBe('');
  });

  test('a kept member of db.query reads inside the transaction', async () => {
    const { items } = transactions.db.query;
    expect(await tx(() => insert('a').then(() => items.findMany()))).toEqual([{ name: 'a' }]);
  });

  test('builders of db nest', async () => {
    const { db } = transactions;
    const { items } = library().client._.fullSchema;
    await insert('a');
    const names = db.$with('names').as(db.select().from(items));
    const inner = db.select({ name: items.name }).from(items);
    const outer = db.with(names).select().from(names).where(inArray(names.name, inner));
    expect([await outer, await db.select().from(inner.as('inner'))]).toEqual(
      Array(2).fill([{ name: 'a' }]),
    );
  });

  test('rollback() on the handle rolls back', async () => {
    await expect(tx(() => insert('a').then(() => transactions.db.rollback()))).rejects.toThrow(
      'Rollback',
    );
    expect(await saved()).toBe('');
  });

  test('a function that gives no client is refused at its first use', () => {
    const { useDb } = createTransactionHook(library().driver(() => ({})));
    expect(useDb).toThrow(withCode('HOOK_INVALID_ARGUMENT', 'a Drizzle database'));
  });
}

export function typeorm(tools) {
  const { database, transactions, library, seen, tx, failing, insert, write, saved, state } = tools;
  function subscribed(subscriber, work) {
    library().client.subscribers.push(subscriber);
    return tx(work).finally(() => library().client.subscribers.pop());
  }

  test("a subscriber hears what it does in TypeORM's own transaction, from one runner", async () => {
    const { client } = library();
    async function record(transact) {
      const heard = new Map();
      const events = ['Insert', 'TransactionStart', 'TransactionCommit', 'TransactionRollback'];
      const note =
        (name) =>
        ({ queryRunner }) =>
          void heard.set(queryRunner, [
            ...(heard.get(queryRunner) ?? []),
            [name, { ...queryRunner.data }],
          ]);
      const names = events.flatMap((event) => [`before${event}`, `after${event}`]);
      client.subscribers.push(Object.fromEntries(names.map((name) => [name, note(name)])));
      await transact(async (db) => {
        await db.save(Item, { name: 'a' }, { data: { by: 'test' } });
        await db.transaction((inner) => insert('b', inner));
        await db.transaction((inner) => insert('a', inner)).catch(() => {});
      }).finally(() => client.subscribers.pop());
      await client.query('DELETE FROM items');
      return [...heard.values()];
    }
    const own = await record((work) => client.transaction(work));
    expect(own).toEqual([expect.arrayContaining([['afterInsert', { by: 'test' }]])]);
    expect(await record((work) => tx(() => work(transactions.db)))).toEqual(own);
  });

  test('a subscriber to statements may send one', async () => {
    const beforeQuery = ({ query, manager }) =>
      query.includes("'a'") && manager.query("INSERT INTO items VALUES ('b')");
    const work = () => transactions.db.query("INSERT INTO items VALUES ('a')");
    await subscribed({ beforeQuery }, work);
    expect(await saved()).toBe('a b');
  });

  test.each(['beforeTransactionCommit', 'afterTransactionCommit'])(
    'a subscriber that fails in %s of a savepoint fails the whole transaction',
    async (event) => {
      const subscriber = { [event]: jest.fn().mockRejectedValueOnce(new Error('refused')) };
      const work = () => write('a').then(() => tx(() => write('b'), 'savepoint').catch(() => {}));
      await expect(subscribed(subscriber, work)).rejects.toMatchObject({
        code: 'HOOK_TRANSACTION_ABORTED',
        cause: new Error('refused'),
      });
      expect(await state()).toEqual(['', '-a -b']);
    },
  );

  test('a kept handle cannot write while subscribers hear of the rollback', async () => {
    const [heard, tried] = [gate(), gate()];
    const afterTransactionRollback = () => (heard.open(), tried);
    const work = (db = transactions.useDb()) => {
      heard.then(() => insert('a', db)).then(tried.open, tried.open);
      throw new Error('undo');
    };
    await expect(subscribed({ afterTransactionRollback }, work)).rejects.toThrow('undo');
    expect([await tried, await saved()]).toEqual([ENDED, '']);
  });

  test('a builder that was made from db outside a transaction joins the one that runs it', async () => {
    await failing(library().insert(transactions.db, 'a'));
    expect(await saved()).toBe('');
  });

  test('a subscriber that fails after the commit does not hide it', async () => {
    const afterTransactionCommit = () => Promise.reject(new Error('late'));
    await subscribed({ afterTransactionCommit }, () => write('a'));
    expect([...(await state()), seen.errors()]).toEqual(['a', '+a', [new Error('late')]]);
  });

  test('a subscriber that fails before the commit has afterRollback called', async () => {
    const beforeTransactionCommit = () => Promise.reject(new Error('early'));
    await expect(subscribed({ beforeTransactionCommit }, () => write('a'))).rejects.toThrow(
      'early',
    );
    expect(await state()).toEqual(['', '-a']);
  });

  test('a statement that a subscriber catches before the commit counts', async () => {
    const beforeTransactionCommit = ({ manager }) => insert('a', manager).catch(() => {});
    const error = await subscribed({ beforeTransactionCommit }, () => write('a')).catch((e) => e);
    expect([error, ...(await state())]).toEqual(
      database.aborts ? [withCode('HOOK_TRANSACTION_ABORTED'), '', '-a'] : [undefined, 'a', '+a'],
    );
  });

  test("a repository of db leaves the DataSource's own alone", async () => {
    const own = library().client.getRepository(Item);
    const kept = [transactions.db.getRepository(Item), transactions.db.withRepository(own)];
    await failing(async () => {
      await own.insert({ name: 'outside' });
      await kept[0].insert({ name: 'a' });
      await kept[1].createQueryBuilder().insert().values({ name: 'b' }).execute();
    });
    expect(await saved()).toBe('outside');
  });

  test("a subscriber gets the transaction's handle", async () => {
    const managers = [];
    library().client.subscribers.push({ afterInsert: ({ manager }) => managers.push(manager) });
    const [handle] = await tx(() => insert('a').then(() => [transactions.useDb()]));
    library().client.subscribers.pop();
    expect(managers.map((manager) => manager === handle)).toEqual([true]);
  });

  test.each(['commitTransaction', 'release'])('%s() on its runner is refused', async (name) => {
    const work = () => insert('a').then(() => transactions.useDb().queryRunner[name]());
    await expect(tx(work)).rejects.toEqual(INVALID);
    expect(await saved()).toBe('');
  });
}

export function sequelize(tools) {
  const { transactions, library, seen, tx, failing, insert, write, saved, state } = tools;
  // Sequelize prints each rollback that fails.
  beforeEach(() => void jest.spyOn(console, 'warn').mockImplementation(() => {}));

  test('model calls take db as their options', async () => {
    const { item } = library().client.models;
    const { db } = transactions;
    await failing(async () => {
      const [first] = await item.bulkCreate([{ name: 'a' }, { name: 'b' }], db);
      await first.destroy(db);
      await item.upsert({ name: 'c' }, db);
      expect([await item.count(db), (await item.findAll(db)).length]).toEqual([2, 2]);
    });
    expect([await saved(), await item.count(db)]).toEqual(['', 0]);
  });

  test("with useCLS, 'none' leaves the transaction, and db joins one of Sequelize's", async () => {
    const { client } = library();
    client.constructor.useCLS(cls.createNamespace('orm'));
    try {
      await failing(() => transactions.withTransaction(() => insert('a'), { propagation: 'none' }));
      const undone = client.transaction(() =>
        insert('b').then(() => Promise.reject(new Error('no'))),
      );
      await expect(undone).rejects.toThrow('no');
    } finally {
      delete client.constructor._cls;
      cls.destroyNamespace('orm');
    }
    expect(await saved()).toBe('a');
  });

  test('with useCLS, a query without db stays inside a test transaction', async () => {
    const { client } = library();
    client.constructor.useCLS(cls.createNamespace('orm'));
    try {
      const rollBack = await beginTestTransaction(transactions);
      await tx(() => insert('a', {})).finally(rollBack);
    } finally {
      delete client.constructor._cls;
      cls.destroyNamespace('orm');
    }
    expect(await saved()).toBe('');
  });

  test("Sequelize's own afterCommit follows a savepoint, and its error does not hide the commit", async () => {
    const failLater = (message) =>
      transactions.db.transaction.afterCommit(() => Promise.reject(new Error(message)));
    await tx(async () => {
      await failing(() => failLater('undone'), 'savepoint');
      failLater('late');
      await write('a');
    });
    expect([...(await state()), seen.errors()]).toEqual(['a', '+a', [new Error('late')]]);
  });

  test('its own savepoint is undone whole, also around a findOrCreate', async () => {
    const work = async (db) => {
      await insert('a', db);
      await library().keep(db)('b');
      throw new Error('undo');
    };
    await tx(() => expect(library().inner(transactions.db, work)).rejects.toThrow('undo'));
    expect(await saved()).toBe('');
  });

  test("a beforeQuery hook of the application's may use the transaction", async () => {
    const { client } = library();
    client.addHook('beforeQuery', 'audit', async ({ type, transaction }) => {
      if (type === 'INSERT') await client.query("INSERT INTO items VALUES ('b')", { transaction });
    });
    await tx(() => insert('a')).finally(() => client.removeHook('beforeQuery', 'audit'));
    expect(await saved()).toBe('a b');
  });
}

export function prisma({ database, transactions, library, tx, failing, insert, saved }) {
  const create = (name) => transactions.db.item.create({ data: { name } });

  test('$transaction([...]) on the handle is a savepoint, and on the client stays inside', async () => {
    const batch = (...names) => transactions.db.$transaction(names.map(create));
    await failing(() => batch('a', 'b'));
    await tx(async () => {
      expect(await batch('c')).toEqual([{ name: 'c' }]);
      await expect(batch('d', 'c')).rejects.toEqual(expect.objectContaining({ code: 'P2002' }));
    });
    await failing(() => library().client.$transaction([create('e'), create('f')]));
    expect(await saved()).toBe('c');
  });

  test("$transaction([...]) on the handle takes in the client's operations", async () => {
    const batch = (...names) =>
      transactions.db.$transaction(
        names.map((name) => library().client.item.create({ data: { name } })),
      );
    await failing(() => batch('a', 'b'));
    await tx(async () => {
      await expect(batch('c', 'c')).rejects.toEqual(withCode('P2002'));
      await batch('d');
    });
    expect(await saved()).toBe('d');
  });

  test("an extension that puts each query in a batch of the client's is refused", async () => {
    const { client, driver } = library();
    const $allOperations = ({ args, query }) =>
      client.$transaction([client.$queryRaw`SELECT 1`, query(args)]).then((all) => all[1]);
    const extended = client.$extends({ query: { $allModels: { $allOperations } } });
    const { db, withTransaction } = createTransactionHook(driver(extended));
    await insert('a', db);
    await expect(withTransaction(() => insert('b', db))).rejects.toEqual(
      withCode('HOOK_INVALID_ARGUMENT', '"settings"'),
    );
    expect(await saved()).toBe('a');
  });

  test('a method that calls its $parent applies once, and its failure is seen', async () => {
    function create({ data }) {
      return this.$parent.item.create({ data: { name: `${data.name}!` } });
    }
    const client = library().client.$extends({ model: { item: { create } } });
    const { db, withTransaction } = createTransactionHook(library().driver(client));
    await withTransaction(() => insert('a', db));
    const caught = withTransaction(() => insert('a', db).catch(() => {}));
    expect([await caught.catch(({ code }) => code), await saved()]).toEqual([
      database.aborts ? 'HOOK_TRANSACTION_ABORTED' : undefined,
      'a!',
    ]);
  });

  test('db.$extends is refused', () => expect(() => transactions.db.$extends({})).toThrow(INVALID));

  test('a COMMIT in a template is refused', () =>
    expect(tx(() => transactions.db.$executeRaw`COMMIT`)).rejects.toEqual(INVALID));

  test("the client's extensions apply", async () => {
    const shout = ({ args, query }) => query({ data: { name: args.data.name.toUpperCase() } });
    const client = library().client.$extends({ query: { item: { create: shout } } });
    const own = createTransactionHook(library().driver(client));
    await own.withTransaction(() => insert('a', own.db));
    expect(await saved()).toBe('A');
  });

  test('a timeout saves nothing, and a test transaction has none', async () => {
    const outlast = async () => {
      while (
        await transactions.db.item.count().then(
          () => true,
          () => false,
        )
      )
        await sleep(10);
    };
    await expect(tx(() => insert('a').then(outlast), 'join', { timeout: 200 })).rejects.toEqual(
      withCode('P2028'),
    );
    expect(await saved()).toBe('');

    const hasty = library().createClient({ transactionOptions: { timeout: 1 } });
    const own = createTransactionHook(library().driver(hasty));
    const rollBack = await beginTestTransaction(own);
    await sleep(20);
    expect(await own.db.item.count()).toBe(0);
    await rollBack();
    await hasty.$disconnect();
  });
}
