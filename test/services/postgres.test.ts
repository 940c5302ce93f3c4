import { afterAll, afterEach, beforeEach, describe, expect, test } from '@jest/globals';
import { createTransactionHook, useAbortSignal, useRequestId } from 'hookscope';
import { pgTransactions } from 'hookscope/pg';
import pg from 'pg';
import { nodePostgres, postgres } from '../adapters/databases/databases';
import { frameworks } from '../support/frameworks';
import { allClosed, isolate, sleep, until, withCode } from '../support/helpers';
import { tryOrdersExample } from '../support/orders-example';
import { servers } from '../support/serve';
import { serviceUrl } from '../support/services';
import { transactionSuite } from '../adapters/databases/suite';

const connectionString = serviceUrl('DATABASE_URL');

describe('the suite of every driver', () => transactionSuite('pg', nodePostgres, postgres));

test('the orders example runs on DATABASE_URL', () => tryOrdersExample({}), 90_000);

describe('pgTransactions, with a pool of 2', () => {
  isolate();
  const { serve } = servers();
  const admin = new pg.Pool({ connectionString });
  let pool;
  const { useDb, withTransaction, afterCommit } = createTransactionHook(pgTransactions(() => pool));
  const insert = (id) => useDb().query('INSERT INTO load VALUES ($1)', [id]);
  const stored = async () =>
    (await admin.query('SELECT id FROM load ORDER BY id')).rows.map(({ id }) => id);
  const backend = async () => (await useDb().query('SELECT pg_backend_pid() AS pid')).rows[0].pid;

  beforeEach(async () => {
    pool = new pg.Pool({ connectionString, max: 2 });
    await admin.query(
      'DROP TABLE IF EXISTS load; CREATE TABLE load (id int PRIMARY KEY DEFERRABLE INITIALLY DEFERRED)',
    );
  });
  afterEach(async () => {
    expect([pool.idleCount, pool.waitingCount]).toEqual([pool.totalCount, 0]);
    expect(
      (await admin.query("SELECT FROM pg_stat_activity WHERE state LIKE 'idle in transaction%'"))
        .rowCount,
    ).toBe(0);
    await pool.end();
  });
  afterAll(() => admin.end());

  test.each(frameworks.filter(({ name }) => /5$/.test(name)))(
    '200 overlapping requests on $name, a third failing and a tenth abandoned',
    async (framework) => {
      const ids = Array.from({ length: 200 }, (_, id) => id);
      const [throws, abandoned] = [(id) => id % 3 === 0, (id) => id % 10 === 1];
      // Half of the abandoned requests give up, and the others work on and commit.
      const givesUp = (id) => id % 20 === 1;
      const afterCommits = [];
      const client = await serve(framework, () =>
        withTransaction(async () => {
          const id = Number(useRequestId());
          await insert(id);
          afterCommit(() => afterCommits.push(Number(useRequestId())));
          if (abandoned(id)) {
            requests[id].hangUp();
            await until(() => useAbortSignal().aborted);
          }
          if (givesUp(id)) useAbortSignal().throwIfAborted();
          await insert(id + 1000);
          if (throws(id)) throw new Error('failed');
        }),
      );
      const requests = ids.map((id) => client.send('/items/1', { id }));
      const statuses = await Promise.all(
        requests.map((request) =>
          request.then(
            ({ status }) => status,
            () => 'left',
          ),
        ),
      );
      await allClosed();

      const committed = ids.filter((id) => !throws(id) && !givesUp(id));
      expect(statuses).toEqual(ids.map((id) => (abandoned(id) ? 'left' : throws(id) ? 500 : 200)));
      expect(await stored()).toEqual([...committed, ...committed.map((id) => id + 1000)]);
      expect(afterCommits.sort((a, b) => a - b)).toEqual(committed);
      expect(pool.totalCount).toBe(2);
    },
  );

  test.each([
    [
      'during a query',
      (kill) => Promise.all([useDb().query('SELECT pg_sleep(10)'), sleep(20).then(kill)]),
    ],
    [
      'between two queries',
      (kill) =>
        kill()
          .then(() => sleep(50))
          .then(() => insert(2)),
    ],
    ['before the commit', (kill) => kill().then(() => sleep(50))],
  ])('a connection that is killed %s gives the real error, and is not reused', async (_, work) => {
    let pid;
    const attempt = withTransaction(async () => {
      pid = await backend();
      await insert(1);
      await work(() => admin.query('SELECT pg_terminate_backend($1)', [pid]));
    });
    await expect(attempt).rejects.toEqual(withCode('57P01', 'terminating connection'));
    expect([pool.totalCount, await stored()]).toEqual([0, []]);
    expect(await withTransaction(backend)).not.toBe(pid);
  });

  test.each([
    [
      'a failed statement was caught',
      () =>
        useDb()
          .query('nonsense')
          .catch(() => {}),
      'HOOK_TRANSACTION_ABORTED',
    ],
    ['a deferred constraint fails', () => insert(1), '23505'],
  ])('when %s, the commit fails and no afterCommit runs', async (_, spoil, code) => {
    const attempt = withTransaction(async () => {
      await insert(1);
      afterCommit(() => insert(2));
      await spoil();
    });
    await expect(attempt).rejects.toEqual(withCode(code));
    expect(await stored()).toEqual([]);
  });

  test('options start the transaction, and no text of theirs reaches the statement', async () => {
    const show = () =>
      useDb().query(
        "SELECT current_setting('transaction_isolation') AS level, current_setting('transaction_read_only') AS only",
      );
    const { rows } = await withTransaction(show, {
      options: { isolationLevel: 'serializable', readOnly: true, deferrable: true },
    });
    expect(rows).toEqual([{ level: 'serializable', only: 'on' }]);
    await expect(
      withTransaction(show, { options: { isolationLevel: 'serializable; SELECT 1' } }),
    ).rejects.toEqual(withCode('HOOK_INVALID_ARGUMENT'));
  });

  test('a handle that was kept refuses a query with a callback too', async () => {
    const db = await withTransaction(useDb);
    expect(await new Promise((resolve) => db.query('SELECT 1', resolve))).toEqual(
      withCode('HOOK_TRANSACTION_ENDED'),
    );
  });

  test("a callback runs in its caller's context, in each place that pg takes one", async () => {
    const ask = (send) => new Promise((resolve) => send(() => resolve(useDb())));
    await withTransaction(async () => {
      const db = useDb();
      const answers = [
        await ask((callback) => db.query('SELECT 1', callback)),
        await ask((callback) => db.query('SELECT $1::int', [1], callback)),
        await ask((callback) => db.query({ text: 'SELECT 1', callback })),
        await ask((callback) => db.query(new pg.Query('SELECT 1', callback))),
        await ask((callback) => db.query('BEGIN', callback)),
        await ask((callback) => db.query({ text: 'COMMIT', callback })),
      ];
      for (const answer of answers) expect(answer).toBe(db);
    });
  });

  test.each([
    ['start transaction', 'END', [1, 2]],
    ['/* a */ Begin Work;', '-- b\nabort', [2]],
  ])('%j and %j on the handle are a savepoint', async (begin, end, expected) => {
    await withTransaction(async () => {
      await useDb().query(begin);
      await insert(1);
      await useDb().query({ text: end });
      await insert(2);
      expect(await stored()).toEqual([]);
    });
    expect(await stored()).toEqual(expected);
  });

  test.each([
    [['SELECT 1; COMMIT']],
    [['BEGIN ISOLATION LEVEL SERIALIZABLE']],
    [['BEGIN', 'BEGIN']],
    [['BEGIN', 'COMMIT AND CHAIN']],
  ])('%j has no savepoint to stand for it, and fails the transaction', async (texts) => {
    const attempt = withTransaction(async () => {
      await insert(1);
      for (const text of texts)
        await useDb()
          .query(text)
          .catch(() => {});
    });
    await expect(attempt).rejects.toMatchObject({
      code: 'HOOK_TRANSACTION_ABORTED',
      cause: { code: 'HOOK_INVALID_ARGUMENT' },
    });
    expect(await stored()).toEqual([]);
  });
});
