import { afterAll, afterEach, beforeAll, describe, expect, jest, test } from '@jest/globals';
import { loadOnce, rollBackEachTest } from 'docs/testing/rollback';
import express from 'express';
import fc from 'fast-check';
import { createTransactionHook, hooksMiddleware, runHookContext } from 'hookscope';
import { beginTestTransaction } from 'hookscope/testing';
import request from 'supertest';
import { gate, isolate, sleep, withCode } from '../../support/helpers';
import { isPostgres } from './databases';
import { createModel, interpret, programs } from './model';
import { retriesSuite } from './retries';
import { roundTripsSuite } from './round-trips';
import { settingsSuite } from './settings';

const ENDED = withCode('HOOK_TRANSACTION_ENDED');
const ABORTED = withCode('HOOK_TRANSACTION_ABORTED');
const INVALID = withCode('HOOK_INVALID_ARGUMENT');
const NAMES = 'SELECT name FROM items ORDER BY name';
const bump = (id) => `UPDATE locks SET n = n + 1 WHERE id = ${id}`;
const ignore = () => {};
const settled = (promise) =>
  promise.then(
    () => 'resolved',
    () => 'rejected',
  );

/** What must hold for every driver. `more` adds the tests of one library. See databases.ts. */
export function transactionSuite(name, connect, database, more = ignore) {
  const seen = isolate();
  const transactions = {};
  const told = [];
  let library, admin, rival;

  beforeAll(async () => {
    [admin, rival] = [await database.connect(), await database.connect()];
    await admin.query('DROP TABLE IF EXISTS items, locks');
    await admin.query('CREATE TABLE items (name varchar(40) PRIMARY KEY)');
    await admin.query('CREATE TABLE locks (id int PRIMARY KEY, n int)');
    await admin.query('INSERT INTO locks VALUES (1, 0), (2, 0)');
    library = await connect(database);
    Object.assign(transactions, createTransactionHook(library.driver(library.client)));
  }, 120_000);
  afterEach(() => void told.splice(0));
  afterAll(() => Promise.all([library, admin, rival].map((each) => each.close())));

  const query = (text) => library.query(transactions.useDb(), text);
  const insert = async (name, db = transactions.useDb()) => void (await library.insert(db, name)());
  const join = (rows) => rows.map((row) => row.name).join(' ');
  const names = async () => join(await query(NAMES));
  const saved = async () => join(await admin.query(NAMES));
  const tx = (fn, propagation, options) =>
    transactions.withTransaction(fn, { propagation, options });
  const undo = () => Promise.reject(new Error('undo'));
  const failing = (fn, propagation) =>
    expect(tx(async () => (await fn(), undo()), propagation)).rejects.toThrow('undo');
  async function write(name) {
    await insert(name);
    transactions.afterCommit(() => told.push(`+${name}`));
    transactions.afterRollback(() => told.push(`-${name}`));
  }
  /** The rows, and the callbacks that have run. */
  const state = async () => [await saved(), told.toSorted().join(' ')];

  describe('in production', () => {
    afterEach(async () => {
      await rival.query('ROLLBACK');
      await admin.allEnded();
      await admin.query('DELETE FROM items');
    });

    describe('propagation', () => {
      test.each(['join', 'mandatory'])('%s commits and rolls back with the outer', async (how) => {
        const result = await tx(async () => {
          const db = transactions.useDb();
          await tx(() => (expect(transactions.useDb() === db).toBe(true), write('a')), how);
          expect(await state()).toEqual(['', '']);
          return transactions.inTransaction();
        });
        await failing(() => tx(() => write('b'), how));
        expect([result, ...(await state())]).toEqual([true, 'a', '+a -b']);
      });

      test("'new' and 'none' outlast the rollback around them", async () => {
        await failing(async () => {
          await write('a');
          await tx(() => write('b'), 'new');
          await tx(() => write('c'), 'none');
        });
        expect(await state()).toEqual(['b c', '+b +c -a']);
      });

      test("'mandatory' needs a transaction, and 'never' needs none", async () => {
        const refused = withCode('HOOK_TRANSACTION_PROPAGATION');
        await expect(tx(() => write('a'), 'mandatory')).rejects.toEqual(refused);
        await expect(tx(() => tx(() => write('b'), 'never'))).rejects.toEqual(refused);
        await failing(() => write('c'), 'never');
        expect(await state()).toEqual(['c', '+c']);
      });

      test('two transactions in one Promise.all stay apart', () =>
        runHookContext(async () => {
          const [a, b] = [gate(), gate()];
          const meet = (name, mine, other) => () => write(name).then(() => (mine.open(), other));
          await Promise.all([tx(meet('a', a, b)), failing(meet('b', b, a))]);
          expect(await state()).toEqual(['a', '+a -b']);
        }));

      test('afterCommit sees the rows from outside, and its error fails nothing', async () => {
        const after = jest.fn();
        await tx(async () => {
          transactions.afterCommit(undo);
          transactions.afterCommit(async () => after(transactions.inTransaction(), await names()));
          await insert('a');
        });
        expect([after.mock.calls, seen.errors()]).toEqual([[[false, 'a']], [new Error('undo')]]);
      });
    });

    describe('savepoints', () => {
      test('each depth rolls back alone', async () => {
        await tx(async () => {
          await write('a');
          await failing(async () => {
            await write('b');
            await tx(() => write('c'), 'savepoint');
            await failing(() => write('d'), 'savepoint');
          }, 'savepoint');
          await tx(
            () => write('e').then(() => failing(() => write('f'), 'savepoint')),
            'savepoint',
          );
        });
        expect(await state()).toEqual(['a e', '+a +e -b -c -d -f']);
      });

      test('siblings that start together take turns', async () => {
        const twice = (name) => () => insert(`${name}1`).then(() => insert(`${name}2`));
        await tx(() =>
          Promise.all([
            tx(twice('a'), 'savepoint'),
            failing(twice('b'), 'savepoint'),
            tx(twice('c'), 'savepoint'),
          ]),
        );
        expect(await saved()).toBe('a1 a2 c1 c2');
      });

      test('one that nobody awaits is not committed by half', async () => {
        let orphan;
        await tx(
          () => void (orphan = failing(() => write('a').then(() => sleep(10)), 'savepoint')),
        );
        await orphan;
        expect(await state()).toEqual(['', '-a']);
      });

      test('statements that are on their way when one fails are undone with it', async () => {
        await tx(async () => {
          const all = () => Promise.all([insert('a'), insert('a'), insert('b'), insert('c')]);
          await expect(tx(all, 'savepoint')).rejects.toBeDefined();
          await insert('d');
        });
        expect(await saved()).toBe('d');
      });

      test('a kept handle that writes beside one that is rolled back warns', async () => {
        const [opened, written] = [gate(), gate()];
        await tx(() => {
          const db = transactions.useDb();
          return Promise.all([
            failing(() => (opened.open(), written), 'savepoint'),
            opened.then(() => insert('a', db)).then(written.open),
          ]);
        });
        expect(seen.warnings()).toEqual([withCode('HOOK_TRANSACTION_OVERLAP')]);
      });

      test("the library's own transaction on the handle is one", async () => {
        const inner = (work) => library.inner(transactions.useDb(), work);
        const undone = (work) => expect(inner((db) => work(db).then(undo))).rejects.toThrow('undo');
        await failing(() => inner((db) => insert('a', db)).then(() => insert('b')));
        await tx(async () => {
          await inner((db) => insert('c', db));
          await undone((db) => insert('d', db));
          await undone((db) =>
            insert('e', db).then(() => tx(() => undone((db) => insert('f', db)), 'savepoint')),
          );
          await expect(inner((db) => insert('c', db))).rejects.toBeDefined();
          await insert('g');
        });
        expect(await saved()).toBe('c g');
      });
    });

    // With pg and Sequelize, the driver sees only statements.
    if (!/pg|sequelize/.test(name))
      test("the library's own transactions nest, take turns, and have callbacks", async () => {
        const inner = (work) => library.inner(transactions.db, work);
        const undone = (work) => expect(inner(() => work().then(undo))).rejects.toThrow('undo');
        await tx(() =>
          Promise.all([
            inner(() => write('a').then(() => undone(() => write('b')))),
            undone(() => write('c').then(() => inner(() => write('d')))),
          ]),
        );
        expect(await state()).toEqual(['a', '+a -b -c -d']);
      });

    describe('options', () => {
      test.each([
        ['read committed', 'a'],
        ['repeatable read', ''],
        ["in the library's spelling", ''],
      ])('isolationLevel %s', async (level, expected) => {
        const own = library.repeatableRead ?? 'repeatable read';
        const isolationLevel = level.endsWith('spelling') ? own : level;
        const readTwice = () => names().then(() => admin.query("INSERT INTO items VALUES ('a')"));
        expect(await tx(() => readTwice().then(names), 'join', { isolationLevel })).toBe(expected);
      });

      test("the hook's own are the default of each transaction", async () => {
        const { db, withTransaction } = createTransactionHook(library.driver(library.client), {
          options: { isolationLevel: 'repeatable read' },
        });
        const count = async () => (await library.query(db, NAMES)).length;
        async function growth(name) {
          const before = await count();
          await admin.query(`INSERT INTO items VALUES ('${name}')`);
          return (await count()) - before;
        }
        const options = { isolationLevel: 'read committed' };
        expect(await withTransaction(() => growth('a'))).toBe(0);
        expect(await withTransaction(() => growth('b'), { options })).toBe(1);
      });

      test('read-only is applied, or refused', async () => {
        const attempt = tx(() => insert('a'), 'join', library.readOnly ?? { readOnly: true });
        const error = await attempt.catch((error) => error);
        if (library.readOnly) expect(`${error} ${error.cause}`).toMatch(/read.only/i);
        else expect(error).toEqual(INVALID);
        await tx(() => insert('b'));
        expect(await saved()).toBe('b');
      });

      test.each([{ isolationLevel: 'serial' }, { isolation: 'serializable' }])(
        '%j is refused',
        (options) => expect(tx(ignore, 'join', options)).rejects.toEqual(INVALID),
      );

      test('the client may come from a function, and a wrong one is refused', async () => {
        const lazy = createTransactionHook(library.driver(() => library.client));
        await lazy.withTransaction(() => insert('a', lazy.db));
        expect(await saved()).toBe('a');
        for (const wrong of [undefined, {}, await tx(() => [transactions.useDb()])].flat())
          expect(() => library.driver(wrong)).toThrow(INVALID);
      });
    });

    describe('failures', () => {
      const caught = (name) => write(name).then(() => insert(name).catch(ignore));

      test('a caught statement is reported as the database treats it', async () => {
        const error = await tx(() => caught('a')).catch((error) => error);
        expect([error, ...(await state())]).toEqual(
          database.aborts ? [ABORTED, '', '-a'] : [undefined, 'a', '+a'],
        );
      });

      if (database.aborts)
        test('a COMMIT that the database refuses calls afterRollback', async () => {
          const attempt = tx(async () => {
            await write('a');
            await query('CREATE TEMP TABLE timeouts (n int UNIQUE DEFERRABLE INITIALLY DEFERRED)');
            await query('INSERT INTO timeouts VALUES (1), (1)');
          });
          expect([await settled(attempt), ...(await state())]).toEqual(['rejected', '', '-a']);
        });

      test('a statement that fails in a savepoint, caught or not, spoils no more', async () => {
        const error = await tx(async () => {
          await write('a');
          await expect(tx(() => write('a'), 'savepoint')).rejects.toBeDefined();
          return tx(() => caught('b'), 'savepoint').catch((error) => error);
        });
        expect([error, ...(await state())]).toEqual(
          database.aborts ? [ABORTED, 'a', '+a -b'] : [undefined, 'a b', '+a +b'],
        );
      });

      test.each(['COMMIT', ' /* done */ commit work;', 'ROLLBACK', "SELECT ';'; COMMIT"])(
        'a bare %j saves nothing',
        async (text) => {
          const attempt = tx(async () => {
            await write('a');
            await expect(query(text)).rejects.toBeDefined();
            await write('b').catch(ignore);
          });
          expect([await settled(attempt), ...(await state())]).toEqual(['rejected', '', '-a']);
        },
      );

      test('a statement that would commit is refused, unless the database can undo it', async () => {
        const ending = await tx(async () => {
          await write('a');
          await query('TRUNCATE TABLE items');
          await undo();
        }).catch((error) => error);
        expect([ending, ...(await state())]).toEqual([
          database.aborts ? new Error('undo') : withCode('HOOK_INVALID_ARGUMENT', 'TRUNCATE'),
          '',
          '-a',
        ]);
      });

      if (!database.aborts)
        test.each([
          ['SELECT 1', undefined, 'a b', '+a +b'],
          ['COMMIT', withCode('HOOK_TRANSACTION_ABORTED', 'may have been saved'), 'a', ''],
          ['ROLLBACK', withCode('HOOK_TRANSACTION_ABORTED', 'may have been saved'), '', ''],
        ])('a stored procedure with %s in it', async (body, ...expected) => {
          await admin.query(`CREATE OR REPLACE PROCEDURE stored() BEGIN ${body}; END`);
          const ending = await tx(async () => {
            await write('a');
            await tx(() => query('CALL stored()'), 'savepoint').catch(ignore);
            await write('b').catch(ignore);
          }).catch((error) => error);
          expect([ending, ...(await state())]).toEqual(expected);
        });

      /** Loses a deadlock. `beside` starts while the losing statement is on its way. */
      async function deadlock(beside = ignore, lose = () => query(bump(2))) {
        await rival.query('BEGIN');
        await rival.query(bump(2));
        // MariaDB gives up the transaction that has written less.
        const rows = Array.from({ length: 30 }, (_, index) => `(${index + 10}, 0)`);
        await rival.query(`INSERT INTO locks VALUES ${rows}`);
        if (database.beforeDeadlock) await query(database.beforeDeadlock);
        await query(bump(1));
        void rival.query(bump(1));
        await admin.someoneWaits?.();
        const [{ reason }] = await Promise.allSettled([lose(), beside()]);
        expect(`${reason} ${reason.cause}`).toMatch(/deadlock/i);
        told.push('deadlock');
        throw reason;
      }

      test.each([
        ['that is let through', () => deadlock()],
        ['that is caught', () => deadlock().catch(() => insert('b').catch(ignore))],
        ['with a write behind it', () => deadlock(() => insert('b')).catch(ignore)],
      ])('a deadlock %s saves nothing', async (_, work) => {
        const ending = await settled(tx(() => write('a').then(work)));
        expect([ending, ...(await state())]).toEqual(['rejected', '', '-a deadlock']);
      });

      // On PostgreSQL, the error of a stream spoils the transaction as any other does.
      if (!database.aborts && /knex|kysely|typeorm|drizzle/.test(name))
        test.each([
          ['a write', () => insert('b').catch(ignore)],
          ['the commit', ignore],
        ])('a deadlock that a stream loses before %s saves nothing', async (_, next) => {
          const lose = () => library.streamLocked(transactions.useDb(), 2);
          const work = () => deadlock(ignore, lose).catch(next);
          const ending = await settled(tx(() => write('a').then(work)));
          expect([ending, ...(await state())]).toEqual(['rejected', '', '-a deadlock']);
        });

      test.each([
        ['a savepoint', () => tx(() => deadlock(), 'savepoint')],
        ["the library's own", () => library.inner(transactions.useDb(), () => deadlock())],
      ])('a deadlock in %s undoes what the database undoes', async (_, work) => {
        const attempt = tx(async () => {
          await write('a');
          await work().catch(ignore);
          await write('b');
        });
        expect([await attempt.catch((error) => error), ...(await state())]).toEqual(
          database.aborts ? [undefined, 'a b', '+a +b deadlock'] : [ABORTED, '', '-a deadlock'],
        );
      });

      test('a lock that cannot be had spoils no more than its savepoint', async () => {
        const lock = 'SELECT n FROM locks WHERE id = 1 FOR UPDATE NOWAIT';
        await rival.query('BEGIN');
        await rival.query(lock);
        await tx(async () => {
          await write('a');
          await expect(tx(() => query(lock), 'savepoint')).rejects.toBeDefined();
        });
        expect(await state()).toEqual(['a', '+a']);
      });

      test('a serialization failure that is caught saves nothing', async () => {
        async function work() {
          await write('a');
          await query('SELECT n FROM locks');
          await admin.query(bump(1));
          await query(bump(1)).catch(() => told.push('conflict'));
          await insert('b').catch(ignore);
        }
        await expect(tx(work, 'join', { isolationLevel: 'repeatable read' })).rejects.toEqual(
          ABORTED,
        );
        expect(await state()).toEqual(['', '-a conflict']);
      });

      test.each([
        ['before the commit', (kill) => kill()],
        ['before a write that is caught', (kill) => kill().then(() => insert('b').catch(ignore))],
        ['in a savepoint', (kill) => tx(() => kill().then(undo), 'savepoint').catch(ignore)],
      ])('a connection that is killed %s saves nothing, and the next works', async (_, work) => {
        const attempt = tx(async () => {
          await write('a');
          const [{ id }] = await query(database.connectionId);
          await work(() => admin.kill(id));
        });
        expect([await settled(attempt), ...(await state())]).toEqual(['rejected', '', '-a']);
        await tx(() => insert('c'));
        expect(await saved()).toBe('c');
      });
    });

    describe('handles', () => {
      test('work that starts after the commit is refused', async () => {
        const committed = gate();
        const late = await tx(() =>
          [() => insert('a'), () => tx(ignore), () => transactions.afterCommit(ignore)].map(
            (work) => committed.then(work),
          ),
        );
        committed.open();
        for (const { reason } of await Promise.allSettled(late)) expect(reason).toEqual(ENDED);
      });

      test.each([
        ['commit', ignore],
        ['rollback', undo],
      ])('a handle and a query that are kept past the %s are refused', async (_, end) => {
        let db, built;
        await settled(
          tx(() => ((built = library.insert((db = transactions.useDb()), 'a')), end())),
        );
        const late = [async () => built(), () => insert('b', db), () => library.inner(db, ignore)];
        // Inside another transaction, which may well have the same connection.
        await tx(async () => {
          for (const work of late) expect(await settled((async () => work())())).toBe('rejected');
        });
        expect(await saved()).toBe('');
      });

      test('work that outlives its savepoint is refused, with a kept handle too', async () => {
        await tx(async () => {
          const ended = gate();
          let late;
          await failing(() => {
            const db = transactions.useDb();
            late = ended.then(() => insert('a', db));
          }, 'savepoint');
          ended.open();
          await expect(late).rejects.toEqual(ENDED);
          await insert('b');
        });
        expect(await saved()).toBe('b');
      });

      test("the library's own transaction on a handle stays inside, whoever calls it", async () => {
        await failing(() => {
          const db = transactions.useDb();
          return tx(() => library.inner(db, (inner) => insert('a', inner)), 'none');
        });
        expect(await saved()).toBe('');
      });

      if (/knex|kysely|drizzle|postgresJs/.test(name))
        test('a query that was made from db outside a transaction warns inside one', async () => {
          const [a, b] = ['a', 'b'].map((name) => library.insert(transactions.db, name));
          await a();
          expect(seen.warnings()).toEqual([]);
          await failing(b);
          expect([seen.warnings(), await saved()]).toEqual([
            [withCode('HOOK_TRANSACTION_MISSED')],
            'a b',
          ]);
        });

      test('db, and what is kept of it, follows the transaction', async () => {
        const kept = library.keep?.(transactions.db) ?? ((name) => insert(name, transactions.db));
        await kept('a');
        await failing(() => insert('b', transactions.db).then(() => kept('c')));
        await tx(() => kept('d').then(() => failing(() => kept('e'), 'savepoint')));
        expect(await saved()).toBe('a d');
      });
    });

    test('random programs leave the rows, and run the callbacks, that a model says', async () => {
      const machine = { write, bad: () => query('SELECT * FROM missing'), transaction: tx };
      const agrees = async (steps) => {
        told.length = 0;
        await admin.query('DELETE FROM items');
        const program = [{ type: 'join', steps }];
        const model = createModel(database);
        const expected = await settled(interpret(program, model));
        const ending = await settled(runHookContext(() => interpret(program, machine)));
        const calls = [
          model.saved.map((name) => `+${name}`),
          model.undone.map((name) => `-${name}`),
        ];
        expect([ending, ...(await state())]).toEqual([
          expected,
          model.saved.sort().join(' '),
          calls.flat().sort().join(' '),
        ]);
      };
      await fc.assert(fc.asyncProperty(programs, agrees), { seed: 20261, numRuns: 100 });
    }, 90_000);

    describe('a key', () => {
      test('shares the transaction, its callbacks and a test transaction', async () => {
        const key = `${name} on ${database.url()}`;
        const [first, second] = [1, 2].map(() =>
          createTransactionHook(library.driver(library.client), { key }),
        );
        await first.withTransaction(async () => {
          second.afterCommit(() => told.push('commit'));
          await insert('a', second.db);
          const work = () => insert('b', first.db).then(undo);
          await second.withTransaction(work, { propagation: 'savepoint' }).catch(ignore);
          expect([await state(), transactions.inTransaction()]).toEqual([['', ''], false]);
        });
        const rollBack = await beginTestTransaction(first);
        await second.withTransaction(() => insert('c', second.db)).finally(rollBack);
        expect(await state()).toEqual(['a', 'commit']);
      });
    });

    const tools = {
      database,
      admin: () => admin,
      seen,
      state,
      write,
      transactions,
      library: () => library,
      tx,
      failing,
      insert,
      saved,
      query,
    };
    describe('retries', () => retriesSuite(tools));
    if (isPostgres(database))
      describe('round trips', () => roundTripsSuite(name, connect, database));
    more(tools);
  });

  describe('settings', () => settingsSuite(connect, database, seen));

  describe('in a test transaction', () => {
    rollBackEachTest(transactions);
    afterEach(async () => expect(await saved()).toBe(''));

    test.each([1, 2])('the test and its requests see the fixtures, run %i', async () => {
      await insert('fixture');
      const app = express()
        .use(hooksMiddleware())
        .post('/:name', async (req, res) => {
          await tx(() => write(req.params.name));
          await failing(() => insert('undone'));
          res.json([transactions.inTransaction(), await tx(names)]);
        });
      const responses = await Promise.all(['a', 'b'].map((name) => request(app).post(`/${name}`)));
      for (const { body } of responses)
        expect(body).toEqual([false, expect.stringMatching(/fixture$/)]);
      expect([await names(), told.sort()]).toEqual(['a b fixture', ['+a', '+b']]);
    });

    test("'new' and 'none' stay inside it, and do not wait for the one around them", async () => {
      await tx(async () => {
        await tx(() => insert('a'), 'new');
        await tx(() => tx(() => insert('b', transactions.db)), 'none');
      });
      expect(await names()).toBe('a b');
    });
  });

  describe('in nested test transactions', () => {
    loadOnce(transactions, () => insert('fixture'));

    test.each(['a', 'b'])('test %s sees the fixture and its own rows alone', async (name) => {
      await tx(() => insert(name));
      expect([await names(), await saved()]).toEqual([`${name} fixture`, '']);
      // On PostgreSQL this spoils the test's savepoint, and must not spoil the next test.
      await expect(insert(name)).rejects.toBeDefined();
    });
  });
}
