import type { Knex } from 'knex';
import type { TransactionDriver } from '../../hooks/transactions/driver';
import { aBoolean, isThenable, misuse } from '../../src/util/checks';
import { wrapMethod, type Method } from '../../src/util/methods';
import { createDriver, isolation, type Library } from './shared/library';
import { dialectNamed } from './sql/dialect';
import type { Session } from './shared/session';

// Not the shared type, which an application's own declarations could not name.
type Level = 'read uncommitted' | 'read committed' | 'repeatable read' | 'serializable';

type KnexOptions = {
  isolationLevel?: Level | undefined;
  readOnly?: boolean | undefined;
};

/**
 * The whole set-up of `createTransactionHook` for Knex.
 *
 * @example
 * const { db, withTransaction } = createTransactionHook(knexTransactions(knex));
 */
export function knexTransactions(
  knex: Knex | (() => Knex),
): TransactionDriver<Knex, Knex.Transaction, KnexOptions> {
  return createDriver(library, knex);
}

/** As in Knex, a `rollback()` that is given no error does not reject. */
const NO_ERROR = new Error('The savepoint was rolled back.');

const library: Library<Knex, KnexOptions> = {
  name: 'knexTransactions',
  expected: 'a Knex instance',
  callable: true,
  hasBuilders: true,
  isClient: (knex) => typeof knex.transactionProvider === 'function',
  checkClient(knex) {
    if (knex.isTransaction)
      throw misuse('knexTransactions needs a Knex instance, not a transaction.');
  },
  dialect: (knex) => dialectNamed(knex.client.dialect),
  // SQLite is always serializable, and has no read-only transactions.
  rules: (knex) =>
    knex.client.dialect === 'sqlite3' ? isolation : { ...isolation, readOnly: aBoolean },
  begin: (knex, session, options) =>
    knex.transaction(async (trx) => {
      session.listenTo(await trx.client.acquireConnection());
      const refuse = (): never => {
        throw session.refuseControl();
      };
      return await session.work(
        createHandle(watch(trx, session), session, refuse, refuse),
        (text) => trx.raw(text),
      );
    }, options),
};

type Settle = (value: unknown) => void;

/** A Knex that is `trx`, but for the ways to end it and to nest in it. */
function createHandle(
  trx: Knex.Transaction,
  session: Session,
  commit: Settle,
  rollback: Settle,
): object {
  function transaction(container?: unknown, options?: KnexOptions): unknown {
    if (typeof container !== 'function') return (trx.transaction as Method)(container, options);
    // Knex's own would wait for good for one that is open around it on the same handle.
    const work = (): Promise<unknown> =>
      new Promise((resolve, reject) => {
        const undo: Settle = (error) => reject(error ?? NO_ERROR);
        const result: unknown = container(createHandle(trx, session, resolve, undo));
        if (isThenable(result)) result.then(resolve, reject);
      });
    return session
      .nest(handle, work, options?.isolationLevel ?? options?.readOnly)
      .catch((error: unknown) => (error === NO_ERROR ? undefined : Promise.reject(error)));
  }
  const handle = Object.assign((...args: unknown[]) => Reflect.apply(trx, trx, args), {
    commit,
    rollback,
    transaction,
    savepoint: transaction,
  });
  return Object.setPrototypeOf(handle, trx);
}

/** Internal: each transaction has a client of its own, through which all its statements pass. */
function watch(trx: Knex.Transaction, session: Session): Knex.Transaction {
  const client = trx.client as object;
  // Its own `query` asks whether it has ended, which is true by the time a RELEASE has its turn.
  const { query } = Object.getPrototypeOf(client) as { query: Method };
  wrapMethod(client, 'query', (args, call) => {
    if (trx.isCompleted()) return call();
    const text: string = typeof args[1] === 'string' ? args[1] : Object(args[1]).sql;
    return session.send(text, () => query.apply(client, args));
  });
  session.watchStream(client);
  wrapMethod(client, 'transaction', ([container, ...rest], call) =>
    call([(inner: Knex.Transaction) => (container as Method)(watch(inner, session)), ...rest]),
  );
  return trx;
}
