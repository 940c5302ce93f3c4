import { describe, expect, test } from '@jest/globals';
import { createTransactionHook, runHookContext, useCount } from 'hookscope';
import { pgTransactions } from 'hookscope/pg';
import { beginTestTransaction } from 'hookscope/testing';
import { startEmbeddedDatabase } from '../../examples/orders/embedded';
import { sharedQueue, sleep, withCode } from '../support/helpers';
import { transactionSuite } from '../support/transaction-suite';

describe('on PGlite', () => transactionSuite({ start: startEmbeddedDatabase, sessions: false }));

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
    const rollback = await beginTestTransaction(transactions);
    await expect(beginTestTransaction(transactions)).rejects.toEqual(invalid('afterEach'));
    await rollback();
  });
});
