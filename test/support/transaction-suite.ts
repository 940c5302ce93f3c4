import { afterAll, afterEach, beforeAll, describe, expect, jest, test } from '@jest/globals';
import { rollBackEachTest } from 'docs/testing/rollback';
import express from 'express';
import { hooksMiddleware, runHookContext } from 'hookscope';
import pg from 'pg';
import request from 'supertest';
import { libraries } from './databases';
import { gate, isolate, sleep, withCode } from './helpers';

/** What must hold for every recipe. `sessions`: the database can hold two transactions at once. */
export function transactionSuite({ start = async () => async () => {}, sessions }) {
  const seen = isolate();
  const closers = new Map();
  let admin;
  let stop;

  beforeAll(async () => {
    stop = await start();
    admin = new pg.Client(process.env.DATABASE_URL);
    await admin.connect();
    await admin.query('DROP TABLE IF EXISTS items; CREATE TABLE items (name text PRIMARY KEY)');
  }, 60_000);

  afterAll(async () => {
    for (const close of closers.values()) await close();
    await admin.end();
    await stop();
  });

  describe.each(Object.keys(libraries))('%s', (name) => {
    const transactions = {};
    let library;
    beforeAll(async () => {
      library = await libraries[name]();
      Object.assign(transactions, library.transactions);
      closers.set(library.transactions, library.close);
    });

    const insert = async (name) => void (await library.insert(name)());
    const names = async () => (await library.rows()).map((row) => row.name).join(' ');
    const tx = (fn, propagation) => transactions.withTransaction(fn, { propagation });
    const failing = (fn, propagation) =>
      expect(
        tx(async () => {
          await fn();
          throw new Error('undo');
        }, propagation),
      ).rejects.toThrow('undo');

    describe('in production', () => {
      afterEach(() => admin.query('DELETE FROM items'));

      test('commits, joins, and gives the result', () =>
        runHookContext(async () => {
          const result = await tx(async () => {
            const db = transactions.useDb();
            await tx(() => (expect(transactions.useDb()).toBe(db), insert('a')));
            return transactions.inTransaction();
          });
          expect([result, transactions.inTransaction(), await names()]).toEqual([true, false, 'a']);
        }));

      test('rolls back all that has joined', async () => {
        await failing(() => tx(() => insert('a')));
        expect(await names()).toBe('');
      });

      test('a savepoint rolls back alone, with its afterCommit, also after a failed statement', async () => {
        const log = [];
        const write = async (name) => (
          await insert(name),
          transactions.afterCommit(() => log.push(name))
        );
        await tx(async () => {
          await write('a');
          await failing(() => tx(() => write('b'), 'savepoint'), 'savepoint');
          await expect(tx(() => write('a'), 'savepoint')).rejects.toBeDefined();
          await tx(() => write('c'), 'savepoint');
          expect(log).toEqual([]);
        });
        expect([await names(), log]).toEqual(['a c', ['a', 'c']]);
      });

      test('sibling savepoints that start together do not corrupt each other', async () => {
        const twice = (name) => async () => (
          await insert(`${name}1`),
          await sleep(5),
          insert(`${name}2`)
        );
        await tx(() =>
          Promise.all([
            tx(twice('a'), 'savepoint'),
            failing(twice('b'), 'savepoint'),
            tx(twice('c'), 'savepoint'),
          ]),
        );
        expect(await names()).toBe('a1 a2 c1 c2');
      });

      test('a savepoint that nobody awaits is not committed by half', async () => {
        let orphan;
        await tx(
          () => void (orphan = failing(() => insert('a').then(() => sleep(10)), 'savepoint')),
        );
        await orphan;
        expect(await names()).toBe('');
      });

      test('work that starts after the commit fails, and does not run on the pool', async () => {
        const committed = gate();
        const { late, built } = await tx(() => ({
          late: [
            () => insert('a'),
            () => tx(() => {}),
            () => transactions.afterCommit(() => {}),
          ].map((work) => committed.then(work)),
          built: library.insert('b'),
        }));
        committed.open();
        for (const { reason } of await Promise.allSettled(late))
          expect(reason).toEqual(withCode('HOOK_TRANSACTION_ENDED'));
        await (async () => built())().catch(() => {});
        expect(await names()).toBe(library.runsLateQueries ? 'b' : '');
      });

      test('afterCommit runs outside the transaction, and its error does not fail it', async () => {
        const after = jest.fn();
        const result = await tx(async () => {
          transactions.afterCommit(() => {
            throw new Error('mail is down');
          });
          transactions.afterCommit(async () => after(transactions.inTransaction(), await names()));
          return insert('a').then(() => 'done');
        });
        expect([result, after.mock.calls, seen.errors()]).toEqual([
          'done',
          [[false, 'a']],
          [new Error('mail is down')],
        ]);
        await failing(() => transactions.afterCommit(after));
        transactions.afterCommit(() => after('at once'));
        expect(after.mock.calls.slice(1)).toEqual([['at once']]);
      });

      if (!sessions) return;

      test('two transactions in one Promise.all stay apart', () =>
        runHookContext(async () => {
          const [a, b] = [gate(), gate()];
          const write = (name, mine, other) => async () => {
            await insert(name);
            mine.open();
            await other;
            expect(await names()).toContain(name);
          };
          await Promise.all([tx(write('a', a, b)), failing(write('b', b, a))]);
          expect(await names()).toBe('a');
        }));

      test("'new' and 'none' outlast the rollback around them", async () => {
        await failing(async () => {
          await insert('a');
          await tx(() => insert('b'), 'new');
          await tx(() => (expect(transactions.inTransaction()).toBe(false), insert('c')), 'none');
        });
        expect(await names()).toBe('b c');
      });
    });

    describe('in a test transaction', () => {
      rollBackEachTest(transactions);
      afterEach(async () => expect((await admin.query('SELECT * FROM items')).rows).toEqual([]));

      test.each([1, 2])('the test and its requests see the fixtures, run %i', async () => {
        await insert('fixture');
        const committed = jest.fn();
        const app = express()
          .use(hooksMiddleware())
          .post('/:name', async (req, res) => {
            await tx(
              async () => (await insert(req.params.name), transactions.afterCommit(committed)),
            );
            await failing(() => insert('undone'));
            res.json([transactions.inTransaction(), await tx(names)]);
          });
        const responses = await Promise.all(
          ['a', 'b'].map((name) => request(app).post(`/${name}`)),
        );
        for (const { body } of responses)
          expect(body).toEqual([false, expect.stringMatching(/fixture$/)]);
        expect([await names(), committed.mock.calls.length]).toEqual(['a b fixture', 2]);
      });

      test("'new' and 'none' stay inside it, and do not wait for the transaction around them", async () => {
        await tx(async () => {
          await tx(() => insert('a'), 'new');
          await tx(() => tx(() => insert('b')), 'none');
        });
        expect(await names()).toBe('a b');
      });
    });
  });
}
