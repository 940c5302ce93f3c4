import { bindFunction } from '../../src/bind';
import { aFunction, checkOptions, isObject, misuse } from '../../src/checks';
import { storage } from '../../src/frames';
import { inTurn, newScope, runScope, type Scope } from './scope';

/** How a database library starts transactions, in its own callback form. */
export interface TransactionDriver<Client, Tx = Client, Options = unknown> {
  /** The handle to use outside a transaction. */
  client: () => Client;
  /** Calls `run` in a transaction: commits if it resolves, rolls back and rejects if it rejects. */
  transaction: (
    client: Client,
    run: (tx: Tx) => Promise<unknown>,
    options: Options | undefined,
  ) => PromiseLike<unknown>;
  /** The same for a savepoint inside `tx`. */
  savepoint?: ((tx: Tx, run: (tx: Tx) => Promise<unknown>) => PromiseLike<unknown>) | undefined;
}

export function checkDriver(driver: unknown): void {
  if (isObject(driver) && 'query' in driver) {
    throw misuse(
      'createTransactionHook was given a database client. Give it { client, transaction }, ' +
        "or for node-postgres pgTransactions(pool) from 'hookscope/pg'.",
    );
  }
  const rules = { client: aFunction, transaction: aFunction, savepoint: aFunction };
  checkOptions('createTransactionHook', driver, rules, ['client', 'transaction']);
}

/** Has the driver run `body` in a savepoint of `parent`, or with no parent in a transaction. */
export async function transact<Client, Tx, Options, Result>(
  driver: TransactionDriver<Client, Tx, Options>,
  parent: Scope<Tx> | undefined,
  options: Options | undefined,
  body: (scope: Scope<Tx>) => Promise<Result>,
): Promise<{ result: Result; scope: Scope<Tx> }> {
  const { savepoint } = driver;
  if (parent && !savepoint) {
    throw misuse(
      'withTransaction needs a savepoint. Give createTransactionHook the option "savepoint".',
    );
  }
  let outcome: { result: Result; scope: Scope<Tx> } | undefined;
  let failure: { error: unknown } | undefined;

  // Bound, because a pool calls back in the context of whoever returned the connection.
  const run = bindFunction(storage.getStore(), async (tx: Tx) => {
    const scope = newScope(tx, parent);
    // A driver may retry, and then only its last attempt counts.
    outcome = failure = undefined;
    try {
      outcome = { result: await runScope(scope, () => body(scope)), scope };
      return outcome.result;
    } catch (error) {
      failure = { error };
      throw error;
    }
  });

  try {
    if (parent) await inTurn(parent, () => savepoint!(parent.tx, run));
    else await driver.transaction(driver.client(), run, options);
  } catch (error) {
    // When the connection is gone, some drivers reject with the failure of their ROLLBACK.
    failure ??= { error };
  }
  if (failure) throw failure.error;
  if (outcome) return outcome;
  throw misuse(
    'The driver of createTransactionHook finished before the work did. Return its promise, ' +
      'as in (db, run) => db.transaction(run).',
  );
}
