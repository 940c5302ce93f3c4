import { afterAll, afterEach, beforeAll, expect, test } from '@jest/globals';
import { configureHooks, createTransactionHook, runHookContext } from 'hookscope';
import { beginTestTransaction } from 'hookscope/testing';
import { typeormTransactions } from 'hookscope/typeorm';
import { isPostgres } from '../../adapters/databases/databases';
import { gate, isolate, withCode } from '../../support/helpers';

const refused = (text) => withCode('HOOK_INVALID_ARGUMENT', text);
const undo = () => Promise.reject(new Error('undo'));

/** What `attach` must do, on any version of TypeORM. */
export function attachSuite({ BaseEntity, DataSource, EntitySchema }, database) {
  const seen = isolate();
  class Memo extends BaseEntity {}
  const columns = { name: { type: 'varchar', primary: true } };
  const entities = [new EntitySchema({ name: 'Memo', target: Memo, tableName: 'memos', columns })];
  const type = isPostgres(database) ? 'postgres' : 'mariadb';
  const createSource = (more) => new DataSource({ type, url: database.url(), entities, ...more });

  const driver = typeormTransactions();
  const hooks = createTransactionHook(driver);
  const { withTransaction, afterRollback } = hooks;
  const source = driver.attach(createSource({ synchronize: true }));
  const memos = source.getRepository(Memo);
  let admin;

  beforeAll(async () => (admin = await database.connect()));
  afterEach(async () => {
    await admin.query('DELETE FROM memos');
    Memo.useDataSource(source);
  });
  beforeAll(() => source.initialize());
  afterAll(() => Promise.all([admin.close(), source.destroy()]));

  const saved = async () =>
    (await admin.query('SELECT name FROM memos ORDER BY name')).map(({ name }) => name).join(' ');
  const failing = (work) =>
    expect(withTransaction(async () => (await work(), undo()))).rejects.toThrow('undo');

  const extended = memos.extend({
    add(name) {
      return this.save({ name });
    },
  });
  const [manager, builder] = [source.createEntityManager(), source.createQueryBuilder()];

  test.each([
    ['a repository', (name) => memos.save({ name })],
    ['an extended repository', (name) => extended.add(name)],
    [
      "a repository's builder",
      (name) => memos.createQueryBuilder().insert().values({ name }).execute(),
    ],
    ['a kept builder', (name) => builder.clone().insert().into(Memo).values({ name }).execute()],
    ['the manager', (name) => source.manager.insert(Memo, { name })],
    ['another manager', (name) => manager.save(Memo, { name })],
    ['an active record', (name) => Memo.create({ name }).save()],
    ['query', (name) => source.query(`INSERT INTO memos VALUES ('${name}')`)],
    ['transaction', (name) => source.transaction((inner) => inner.insert(Memo, { name }))],
  ])('%s follows the transaction', async (_, write) => {
    await write('a');
    await failing(async () => {
      await write('b');
      await withTransaction(() => write('c'), { propagation: 'new' });
      await withTransaction(() => write('d'), { propagation: 'none' });
    });
    await withTransaction(() => write('e'));
    expect(await saved()).toBe('a c d e');
  });

  test('reads see the open transaction, and may lock', () =>
    failing(async () => {
      await memos.insert({ name: 'a' });
      const locked = await memos.createQueryBuilder().setLock('pessimistic_write').getMany();
      const found = [await memos.preload({ name: 'a' }), ...locked, ...(await memos.find())];
      expect(found.map(({ name }) => name)).toEqual(['a', 'a', 'a']);
    }));

  test('a repository that is made in a transaction does not keep it', async () => {
    const [kept] = await withTransaction(() => [source.createEntityManager().getRepository(Memo)]);
    await kept.insert({ name: 'a' });
    await failing(() => kept.createQueryBuilder().insert().values({ name: 'b' }).execute());
    expect(await saved()).toBe('a');
  });

  test('transaction is a savepoint', async () => {
    const undone = [];
    await withTransaction(async () => {
      const work = async () => {
        afterRollback(() => undone.push('a'));
        await memos.insert({ name: 'a' }).then(undo);
      };
      await expect(source.transaction(work)).rejects.toThrow('undo');
      await memos.insert({ name: 'b' });
    });
    expect([await saved(), undone]).toEqual(['b', ['a']]);
  });

  test('createQueryRunner and another DataSource stay outside', async () => {
    const other = await createSource().initialize();
    await failing(async () => {
      const runner = memos.manager.connection.createQueryRunner();
      await runner.manager.save(Memo, { name: 'a' }).finally(() => runner.release());
      await other.manager.insert(Memo, { name: 'b' });
    }).finally(() => other.destroy());
    expect(await saved()).toBe('a b');
  });

  test('work that outlives its transaction is refused', async () => {
    const ended = gate();
    const late = await withTransaction(() =>
      [() => memos.save({ name: 'a' }), () => memos.createQueryBuilder().getMany()].map((work) =>
        ended.then(work),
      ),
    );
    ended.open();
    for (const { reason } of await Promise.allSettled(late))
      expect(reason).toEqual(withCode('HOOK_TRANSACTION_ENDED'));
  });

  test('a test transaction takes in its repositories', async () => {
    const rollBack = await beginTestTransaction(hooks);
    await memos.save({ name: 'a' });
    await withTransaction(() => memos.save({ name: 'b' }));
    expect(await memos.count().finally(rollBack)).toBe(2);
    expect(await saved()).toBe('');
  });

  test('only a query uses a hook', async () => {
    configureHooks({ strict: true });
    const over = gate();
    const traffic = runHookContext(() => over);
    expect(source.manager.onModuleDestroy).toBeUndefined();
    expect(source.createEntityManager().getRepository(Memo).create()).toBeInstanceOf(Memo);
    const query = memos.createQueryBuilder();
    const answers = await Promise.allSettled([
      memos.find(),
      query.getMany(),
      source.query('SELECT 1'),
    ]);
    over.open();
    await traffic;
    expect(answers.map(({ reason }) => reason?.code)).toEqual(Array(3).fill('HOOK_NO_CONTEXT'));
    expect(seen.warnings()).toEqual(Array(3).fill(withCode('HOOK_NO_CONTEXT')));
  });

  test('a second DataSource replaces one that is closed, and no other', async () => {
    const own = typeormTransactions();
    const { db, withTransaction } = createTransactionHook(own);
    await expect(withTransaction(() => {})).rejects.toEqual(refused('attach'));
    expect(() => own.attach({})).toThrow(refused('a DataSource'));
    const first = await own.attach(createSource()).initialize();
    expect(own.attach(first)).toBe(first);
    expect(() => own.attach(createSource())).toThrow(refused('open'));
    const kept = db.getRepository(Memo);
    await first.destroy();
    const second = await own.attach(createSource()).initialize();
    await withTransaction(async () => {
      await kept.insert({ name: 'a' });
      await expect(first.manager.insert(Memo, { name: 'b' })).rejects.toEqual(refused('replaced'));
    }).finally(() => second.destroy());
    expect(await saved()).toBe('a');
  });

  test('a DataSource with two hooks follows the one that has a transaction', async () => {
    const other = typeormTransactions();
    const second = createTransactionHook(other);
    other.attach(source);
    const write = () => memos.insert({ name: 'a' });
    await failing(write);
    await expect(second.withTransaction(() => write().then(undo))).rejects.toThrow('undo');
    await expect(withTransaction(() => second.withTransaction(write))).rejects.toEqual(
      refused('key'),
    );
    expect(await saved()).toBe('');
  });

  if (isPostgres(database))
    test('with settings, it starts, and a query needs a transaction', async () => {
      const own = typeormTransactions();
      const settings = { role: () => 'pg_read_all_data' };
      const { db, withTransaction } = createTransactionHook(own, { settings });
      const migrations = [
        class {
          name = 'Empty1700000000000';
          async up() {}
        },
      ];
      const started = own.attach(
        createSource({ synchronize: true, migrationsRun: true, migrations }),
      );
      await started.initialize();
      try {
        for (const repository of [started.getRepository(Memo), db.getRepository(Memo)]) {
          const count = async () => await repository.count();
          await expect(count()).rejects.toEqual(withCode('HOOK_TRANSACTION_SETTINGS'));
          expect(await withTransaction(count)).toBe(0);
        }
      } finally {
        await started.destroy();
      }
    });
}
