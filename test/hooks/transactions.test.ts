import { describe, expect, test } from '@jest/globals';
import {
  configureHooks,
  createHook,
  createHookContext,
  createPropagatedHook,
  createTransactionHook,
  runHookContext,
  useCount,
  waitUntil,
  withHook,
} from 'hookscope';
import { pgTransactions } from 'hookscope/pg';
import { beginTestTransaction } from 'hookscope/testing';
import 'reflect-metadata';
import ts from 'typescript';
import { gate, isolate, sharedQueue, sleep, withCode } from '../support/helpers';

describe('with any driver', () => {
  const withDriver = (transaction) =>
    createTransactionHook({ client: () => 'client', transaction });
  const invalid = (text) => withCode('HOOK_INVALID_ARGUMENT', text);

  test("the work runs in the caller's context, whoever calls back", async () => {
    const queue = sharedQueue();
    const { withTransaction } = withDriver(
      (db, run) => new Promise((resolve) => queue.push(() => resolve(run('tx')))),
    );
    expect(
      await runHookContext(() => (useCount(), withTransaction(useCount))).finally(queue.stop),
    ).toBe(2);
  });

  test('a driver that retries keeps only the afterCommit of the attempt that commits', async () => {
    const { withTransaction, afterCommit, useDb } = withDriver((db, run) =>
      run('first').then(() => run('second')),
    );
    const log = [];
    await withTransaction(() => ((tx) => afterCommit(() => log.push(tx)))(useDb()));
    expect(log).toEqual(['second']);
  });

  test("the work's own error is not hidden by a failed rollback, nor swallowed", async () => {
    for (const onFailure of [() => Promise.reject(new Error('rollback failed')), () => {}]) {
      const { withTransaction } = withDriver((db, run) => run('tx').catch(onFailure));
      await expect(withTransaction(() => Promise.reject(new Error('real')))).rejects.toThrow(
        'real',
      );
    }
  });

  test('misuse names the fix', async () => {
    const transactions = withDriver((db, run) => run('tx'));
    const { withTransaction } = transactions;
    expect(() => createTransactionHook({ client: () => {} })).toThrow(invalid('"transaction"'));
    expect(() => createTransactionHook({ query() {} })).toThrow(invalid('pgTransactions'));
    expect(() => pgTransactions({})).toThrow(invalid('pg.Pool'));
    await expect(withTransaction(() => {}, { propagation: 'nested' })).rejects.toEqual(
      invalid("'savepoint'"),
    );
    await expect(
      withTransaction(() => withTransaction(() => {}, { propagation: 'savepoint' })),
    ).rejects.toEqual(invalid('"savepoint"'));
    await expect(
      withDriver((db, run) => void run('tx')).withTransaction(() => sleep(1)),
    ).rejects.toEqual(invalid('promise'));
    await expect(beginTestTransaction({})).rejects.toEqual(invalid('createTransactionHook'));
    const [rollback] = await Promise.all([transactions].map(beginTestTransaction));
    await expect(beginTestTransaction(transactions)).rejects.toEqual(invalid('afterEach'));
    await rollback();
  });
});

describe('with a hand-written driver', () => {
  const seen = isolate();
  const undo = () => Promise.reject(new Error('undo'));
  const savepoint = { propagation: 'savepoint' };

  function setUp(overrides) {
    const log = [];
    const handle = (name) => ({
      name,
      items: { find: () => name },
      query() {
        return this.name;
      },
    });
    const bracket = (name, run) =>
      run(handle(name)).then(
        () => log.push(`commit ${name}`),
        (error) => (log.push(`rollback ${name}`), Promise.reject(error)),
      );
    const transactions = createTransactionHook({
      client: () => handle('client'),
      transaction: (db, run) => bracket('tx', run),
      savepoint: (tx, run) => bracket('savepoint', run),
      ...overrides,
    });
    const note = (name) => {
      transactions.afterCommit(() => log.push(`saved ${name}`));
      transactions.afterRollback(() => log.push(`undone ${name}`));
    };
    return { ...transactions, db: transactions.db, log, note };
  }

  test('once the driver has given up, later work is refused', async () => {
    const [resume, late] = [gate(), gate()];
    const timedOut = (db, run) => Promise.race([run('tx'), sleep(5).then(undo)]);
    const { withTransaction, useDb, note, log } = setUp({ transaction: timedOut });
    const work = () => (note('a'), resume.then(useDb).catch(late.open));
    await expect(withTransaction(work)).rejects.toThrow('undo');
    resume.open();
    expect([await late, log]).toEqual([withCode('HOOK_TRANSACTION_ENDED'), ['undone a']]);
  });

  test('a synchronous driver is refused before any of the work runs', async () => {
    const { withTransaction, log } = setUp({ transaction: (db, run) => void run('tx') });
    await expect(withTransaction(() => log.push('ran'))).rejects.toThrow('synchronous');
    await sleep(1);
    expect(log).toEqual([]);
  });

  test('a driver that throws as soon as the work gives a promise is called synchronous', async () => {
    function transaction(db, run) {
      run('tx');
      throw new TypeError('in any words');
    }
    await expect(setUp({ transaction }).withTransaction(() => {})).rejects.toThrow('synchronous');
  });

  test.each([
    ['cannot be rolled back', undo],
    ['cannot be released', () => {}],
  ])('a savepoint that %s fails the whole transaction', async (_, step) => {
    const broken = (tx, run) =>
      run(tx).finally(() => Promise.reject(new Error('no such savepoint')));
    const { withTransaction, useDb, note, log } = setUp({ savepoint: broken });
    const work = async () => {
      note('a');
      await withTransaction(() => (note('b'), step()), savepoint).catch(() => {});
      expect(useDb).toThrow(withCode('HOOK_TRANSACTION_ABORTED'));
    };
    await expect(withTransaction(work)).rejects.toEqual(withCode('HOOK_TRANSACTION_ABORTED'));
    expect(log).toEqual(['rollback tx', 'undone a', 'undone b']);
  });

  test("MariaDB's deadlock fails the whole transaction, though its savepoint seems to roll back", async () => {
    const { withTransaction, note, log } = setUp();
    const deadlock = () => Promise.reject(new Error('query failed', { cause: { errno: 1213 } }));
    const work = () => (note('a'), withTransaction(deadlock, savepoint).catch(() => {}));
    await expect(withTransaction(work)).rejects.toEqual(withCode('HOOK_TRANSACTION_ABORTED'));
    expect(log).toEqual(['rollback savepoint', 'rollback tx', 'undone a']);
  });

  test("a savepoint that wraps the work's error, or that verify refuses, fails alone", async () => {
    const wrapping = (tx, run) =>
      run('inner').catch((cause) => Promise.reject(new Error('wrapped', { cause })));
    const verify = (tx) => tx === 'inner' && undo();
    const { withTransaction, note, log } = setUp({ savepoint: wrapping, verify });
    await withTransaction(async () => {
      note('a');
      for (const step of [undo, () => note('b')])
        await expect(withTransaction(step, savepoint)).rejects.toThrow('undo');
    });
    expect(log).toEqual(['undone b', 'commit tx', 'saved a']);
  });

  const coded = (fields) => Object.assign(new Error('in the table "timeouts"'), fields);

  test.each([
    ['is refused by PostgreSQL', coded({ code: '23505' }), ['undone a']],
    ['is refused by MySQL', coded({ code: 'ER_LOCK_DEADLOCK', sqlState: '40001' }), ['undone a']],
    ['is refused by SQLite', coded({ code: 'SQLITE_CONSTRAINT_FOREIGNKEY' }), ['undone a']],
    ['is refused behind a wrapper', coded({ cause: coded({ code: '40001' }) }), ['undone a']],
    ['gets no answer', coded({ code: 'ECONNRESET' }), []],
    ['meets a broken pipe', coded({ code: 'EPIPE' }), []],
    ['meets a shutdown', coded({ code: '57P01' }), []],
    ['has an unknown result', coded({ code: '40003' }), []],
    ['fails with no code', new Error('Verbindung verloren'), []],
  ])('when the commit %s', async (_, error, expected) => {
    const { withTransaction, note, log } = setUp({
      transaction: (db, run) => run('tx').then(() => Promise.reject(error)),
    });
    await expect(withTransaction(() => note('a'))).rejects.toBe(error);
    expect(log).toEqual(expected);
  });

  test('callbacks run with the overrides of the code that registered them, outside the transaction', async () => {
    configureHooks({ strict: true });
    const { withTransaction, afterCommit, afterRollback, db } = setUp();
    const [useTenant, updateTenant] = createPropagatedHook({ key: 'tenant' });
    const [useResource] = createHook({ data: () => 'open', dispose() {} });
    const told = [];
    const tell = () => told.push(`${useTenant()} ${db.name} ${useResource()}`);
    const work = (after) => async () => {
      withHook(useTenant, 'acme', () => after(tell));
      await runHookContext(() => (updateTenant('globex'), after(tell)), { inherit: true });
    };
    await runHookContext(async () => {
      updateTenant('operator');
      await withTransaction(work(afterCommit));
      await withTransaction(() => work(afterRollback)().then(undo)).catch(() => {});
      afterRollback(tell);
    });
    expect(told).toEqual(Array(2).fill(['acme client open', 'globex client open']).flat());
  });

  test.each([
    [{ isolationLevel: 'serializable' }, undefined, true],
    [{ isolationLevel: 'serializable' }, { isolationLevel: 'read committed' }, true],
    [{ readOnly: true }, {}, true],
    ['IMMEDIATE', 'DEFERRED', true],
    [{ isolationLevel: 'read committed' }, { isolationLevel: 'serializable' }, false],
    [{ readOnly: false, deferrable: undefined }, undefined, false],
    [undefined, { readOnly: true }, false],
  ])('to join with %j a transaction with %j is loud: %p', async (asked, open, isLoud) => {
    const { withTransaction } = setUp();
    const join = (propagation) =>
      withTransaction(() => withTransaction(() => 'ran', { propagation, options: asked }), {
        options: open,
      }).catch(({ code }) => code);
    expect([await join('join'), seen.warnings().length]).toEqual(['ran', Number(isLoud)]);
    configureHooks({ strict: true });
    expect(await join('savepoint')).toBe(isLoud ? 'HOOK_TRANSACTION_OPTIONS' : 'ran');
  });

  test('work beside a savepoint that is rolled back warns, and with strict fails the transaction', async () => {
    const { withTransaction, useDb } = setUp();
    const beside = (end) =>
      withTransaction(() =>
        Promise.allSettled([
          withTransaction(() => sleep(20).then(end), savepoint),
          sleep(5).then(useDb),
        ]),
      );
    await beside(useDb);
    expect(seen.warnings()).toEqual([]);
    await beside(undo);
    expect(seen.warnings()).toEqual([withCode('HOOK_TRANSACTION_OVERLAP')]);
    configureHooks({ strict: true });
    await expect(beside(undo)).rejects.toEqual(withCode('HOOK_TRANSACTION_OVERLAP'));
  });

  test("'mandatory' and 'never'", async () => {
    const { withTransaction, db } = setUp();
    const attempt = (propagation) =>
      withTransaction(() => db.name, { propagation }).catch(({ code }) => code);
    const both = () => Promise.all(['mandatory', 'never'].map(attempt));
    const refused = 'HOOK_TRANSACTION_PROPAGATION';
    expect([await both(), await withTransaction(both)]).toEqual([
      [refused, 'client'],
      ['tx', refused],
    ]);
  });

  test('db, its methods and its members may be kept', async () => {
    const { withTransaction, db } = setUp();
    const [{ query, items }, bound] = [db, db.query.bind(db)];
    const uses = () => [db.query(), query(), bound(), items.find(), { ...db }.name];
    expect([uses(), await withTransaction(uses)]).toEqual([
      Array(5).fill('client'),
      Array(5).fill('tx'),
    ]);
    expect(setUp({ client: () => (table) => table }).db('items')).toBe('items');
  });

  test('the default options give way to those that a call names', async () => {
    const transaction = (db, run, options) => run(options);
    const options = { isolationLevel: 'serializable', timeout: 1 };
    const { withTransaction, useDb } = createTransactionHook(
      { client() {}, transaction },
      { options },
    );
    expect(await withTransaction(useDb)).toEqual(options);
    expect(
      await withTransaction(useDb, { options: { timeout: 2, isolationLevel: undefined } }),
    ).toEqual({
      isolationLevel: 'serializable',
      timeout: 2,
    });
    await withTransaction(() =>
      withTransaction(useDb, { options: { isolationLevel: 'Serializable' } }),
    );
    expect(seen.warnings()).toEqual([]);
  });

  test.each([
    [{ key: '' }, '"key"'],
    [{ setings: {} }, 'no option "setings"'],
    [{ settings: { 'app.tenant': 'acme' } }, 'an object of functions'],
    [{ settings: { 'app.tenant': () => 'acme' } }, 'one of the drivers of this package'],
  ])('the options %j are refused', (options, words) =>
    expect(() => createTransactionHook({ client() {}, transaction() {} }, options)).toThrow(
      withCode('HOOK_INVALID_ARGUMENT', words),
    ),
  );

  test.each([
    ["a database's conflict", 3, coded({ code: '40001', severity: 'ERROR' })],
    ['a wrapped deadlock', 3, coded({ cause: coded({ errno: 1213, sqlState: '40001' }) })],
    ["an application's error with a like code", 1, coded({ code: '40001' })],
  ])('with 2 retries, work that throws %s runs %i times', async (_, times, error) => {
    const { withTransaction, log } = setUp();
    await expect(withTransaction(() => Promise.reject(error), { retries: 2 })).rejects.toBe(error);
    expect(log).toEqual(Array(times).fill('rollback tx'));
  });

  test.each([
    ['is refused for a conflict', 3, '40001'],
    ['may have succeeded', 1, '40003'],
  ])('with 2 retries, work whose commit %s runs %i times', async (_, times, code) => {
    const { withTransaction, log } = setUp({
      transaction: (db, run) => run('tx').then(() => Promise.reject(coded({ code }))),
    });
    await expect(withTransaction(() => log.push('run'), { retries: 2 })).rejects.toMatchObject({
      code,
    });
    expect(log).toHaveLength(times);
  });

  test.each([-1, 1.5, '3', Infinity])('retries %p are refused', (retries) =>
    expect(setUp().withTransaction(() => {}, { retries })).rejects.toEqual(
      withCode('HOOK_INVALID_ARGUMENT', '"retries"'),
    ),
  );

  describe.each(['standard', 'legacy'])('@Transactional as a %s decorator', (style) => {
    // As NestJS's SetMetadata does, it marks the function itself.
    const Tag = (tag) => (method, _, descriptor) =>
      void Reflect.defineMetadata(tag, true, descriptor?.value ?? method);
    function compile(members, { Transactional, db }) {
      const options = { target: 'es2022', experimentalDecorators: style === 'legacy' };
      const code = ts.transpile(`class Orders { ${members} } return new Orders();`, options);
      return new Function('Transactional', 'Tag', 'db', code)(Transactional, Tag, db);
    }

    test('runs each call in a transaction, with its options', async () => {
      const hooks = setUp();
      const members = `#name = 'orders';
        @Transactional() async place(id) { return [this.#name, id, db.name, await this.note()]; }
        @Transactional({ propagation: 'savepoint' }) async note() { return db.name; }
        @Transactional() async fail() { throw new Error('undo'); }`;
      const orders = compile(members, hooks);
      expect(await orders.place(7)).toEqual(['orders', 7, 'tx', 'savepoint']);
      await expect(orders.fail()).rejects.toThrow('undo');
      expect(hooks.log).toEqual(['commit savepoint', 'commit tx', 'rollback tx']);
    });

    test('keeps the name, the length and the metadata', () => {
      const members = "@Tag('above') @Transactional() @Tag('below') async place(a, b) {}";
      const { place } = compile(members, setUp());
      expect([place.name, place.length, Reflect.getMetadataKeys(place)]).toEqual([
        'place',
        2,
        ['below', 'above'],
      ]);
    });

    test.each([
      ['@Transactional async place() {}', 'was not called'],
      ['@Transactional() place = async () => {};', 'only a method'],
      ['@Transactional({ retry: 1 }) async place() {}', 'no option "retry"'],
    ])('%s is refused where it is written', (members, words) =>
      expect(() => compile(members, setUp())).toThrow(withCode('HOOK_INVALID_ARGUMENT', words)),
    );
  });

  test("a process-scoped hook's data gets the client", async () => {
    configureHooks({ strict: true });
    const { withTransaction, useDb } = setUp();
    const [useSettings] = createHook({
      scope: 'process',
      data: async () => [useDb().name, await sleep(1).then(() => useDb().name)],
    });
    expect(await runHookContext(() => withTransaction(useSettings))).toEqual(['client', 'client']);
  });

  test.each([
    ['a context', (work) => void runHookContext(work)],
    ['a unit test', (work) => waitUntil(work())],
  ])('the rollback of a test transaction waits for the late work of %s', async (_, begin) => {
    const transactions = setUp();
    configureHooks({ strict: true });
    const rollBack = await beginTestTransaction(transactions);
    begin(() => sleep(20).then(() => transactions.log.push(transactions.db.name)));
    await rollBack();
    expect(transactions.log).toEqual(['tx', 'rollback tx']);
  });

  test('but not for a context that is older than the test', async () => {
    const older = createHookContext();
    const rollBack = await beginTestTransaction(setUp());
    await rollBack().finally(older.close);
    expect(seen.warnings()).toEqual([]);
  });

  test('and says so if that work does not end', async () => {
    configureHooks({ strict: true });
    const transactions = setUp();
    const rollBack = await beginTestTransaction(transactions);
    const stuck = createHookContext();
    await expect(rollBack().finally(stuck.close)).rejects.toEqual(
      withCode('HOOK_TRANSACTION_ENDED', 'still open'),
    );
    expect(transactions.log).toEqual(['rollback tx']);
  });

  test('a nested test transaction is a savepoint, which the outer rollback takes with it', async () => {
    const transactions = setUp();
    const { db, log } = transactions;
    await expect(beginTestTransaction(transactions, { nested: true })).rejects.toThrow('beforeAll');
    const rollBackAll = await beginTestTransaction(transactions);
    const rollBack = await beginTestTransaction(transactions, { nested: true });
    const names = [db.name];
    await rollBack();
    names.push(db.name);
    await beginTestTransaction(transactions, { nested: true });
    await rollBackAll();
    expect([...names, db.name]).toEqual(['savepoint', 'tx', 'client']);
    expect(log).toEqual(['rollback savepoint', 'rollback savepoint', 'rollback tx']);
  });
});
