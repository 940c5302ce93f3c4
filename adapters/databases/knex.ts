import type { Knex } from 'knex';
import type { TransactionDriver } from '../../hooks/transactions/driver';
import { aBoolean, isThenable, misuse } from '../../src/util/checks';
import { interceptMethods } from '../../src/binding/intercept';
import { createDriver, isolation, type IsolationOptions, type Library } from './shared/library';
import { dialectNamed } from './sql/dialect';
import type { Session } from './shared/session';

interface KnexOptions extends IsolationOptions {
  readOnly?: boolean | undefined;
}

/** Internal: each transaction has a client of its own, through which all its statements pass. */
interface TransactionClient {
  query(connection: unknown, query: string | { sql: string }): Promise<unknown>;
  stream(...args: unknown[]): Promise<unknown>;
  transaction(container: (trx: Knex.Transaction) => unknown, ...args: unknown[]): unknown;
}

/** The whole set-up of `createTransactionHook` for Knex. */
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
    knex.transaction((trx) => {
      watch(trx, session);
      const refuse = (): never => {
        throw session.refuseControl();
      };
      return session.work(handleOf(trx, session, refuse, refuse), (text) => trx.raw(text));
    }, options),
};

type Settle = (value: unknown) => void;

function handleOf(
  trx: Knex.Transaction,
  session: Session,
  commit: Settle,
  rollback: Settle,
): object {
  const handle: object = interceptMethods(trx, (name, args, call) => {
    const [first, options] = args as [unknown, KnexOptions | undefined];
    if (name === 'commit') return commit(first);
    if (name === 'rollback') return rollback(first);
    if ((name !== 'transaction' && name !== 'savepoint') || typeof first !== 'function')
      return call(args);
    // Knex's own would wait for good for one that is open around it on the same handle.
    const work = (): Promise<unknown> =>
      new Promise((resolve, reject) => {
        const undo: Settle = (error) => reject(error ?? NO_ERROR);
        const result: unknown = first(handleOf(trx, session, resolve, undo));
        if (isThenable(result)) result.then(resolve, reject);
      });
    return session
      .nest(handle, work, options?.isolationLevel ?? options?.readOnly)
      .catch((error: unknown) => (error === NO_ERROR ? undefined : Promise.reject(error)));
  });
  return handle;
}

function watch(trx: Knex.Transaction, session: Session): Knex.Transaction {
  const client = trx.client as TransactionClient;
  const { query, stream, transaction } = client;
  // Its own `query` asks whether it has ended, which is true by the time a RELEASE has its turn.
  const { query: send } = Object.getPrototypeOf(client) as TransactionClient;
  client.query = (connection, statement) => {
    if (trx.isCompleted()) return query.call(client, connection, statement);
    const text = typeof statement === 'string' ? statement : statement.sql;
    return session.send(text, () => send.call(client, connection, statement));
  };
  client.stream = async (...args) => (session.beforeStream(), stream.apply(client, args));
  client.transaction = (container, ...args) =>
    transaction.call(client, (inner) => container(watch(inner, session)), ...args);
  return trx;
}
