import type { Sequelize, Transaction, TransactionOptions } from 'sequelize';
import type { TransactionDriver } from '../../hooks/transactions/driver';
import { singleton } from '../../src/shared/singleton';
import { aBoolean, anything, misuse, oneOf } from '../../src/util/checks';
import { wrapMethod } from '../../src/util/methods';
import { createDriver, isolation, type Library } from './shared/library';
import { dialectNamed } from './sql/dialect';
import type { Connection } from './shared/line';
import { createMark } from './shared/marks';
import type { Session } from './shared/session';

// Not the shared type, which an application's own declarations could not name.
type Level = 'read uncommitted' | 'read committed' | 'repeatable read' | 'serializable';

type SequelizeOptions = {
  isolationLevel?: Level | Uppercase<Level> | Transaction.ISOLATION_LEVELS | undefined;
} & Pick<TransactionOptions, 'deferrable' | 'logging' | 'readOnly' | 'type'>;

/** Internal: the object that sends one statement, which `beforeQuery` is given. */
interface Query {
  options: object;
  run(text: string, parameters?: unknown): Promise<unknown>;
}

/** What `Sequelize.useCLS` was given. */
interface Namespace {
  get(key: 'transaction'): Nested | undefined;
  set(key: 'transaction', value: Nested): unknown;
  run(fn: () => void): unknown;
}

interface Internals {
  readonly constructor: { readonly _cls?: Namespace };
  readonly options: { readonly replication?: unknown; readonly logging?: unknown };
  readonly dialect: { Query: new (connection: unknown, client: unknown, options: object) => Query };
}

/** Internal: a transaction, or a savepoint, which has a `parent`. */
type Nested = Transaction & {
  readonly parent?: Nested;
  readonly connection?: Connection;
  readonly sequelize: Internals;
  savepoints: Nested[];
  readonly _afterCommitHooks: unknown[];
};

/**
 * The whole set-up of `createTransactionHook` for Sequelize. `useDb()` gives a query's options.
 *
 * @example
 * const { db, withTransaction } = createTransactionHook(sequelizeTransactions(sequelize));
 */
export function sequelizeTransactions(
  sequelize: Sequelize | (() => Sequelize),
): TransactionDriver<
  { transaction?: Transaction | null },
  { transaction?: Transaction },
  SequelizeOptions
> {
  return createDriver(library, sequelize);
}

const sessions = createMark<Session>('sequelize.session');
const watched = singleton('sequelize.watched', () => new WeakSet<Sequelize>());

const library: Library<Sequelize, SequelizeOptions> = {
  name: 'sequelizeTransactions',
  expected: 'a Sequelize instance',
  isOptions: true,
  isClient: (sequelize) => typeof sequelize.getDialect === 'function',
  checkClient(sequelize) {
    if ('startUnmanagedTransaction' in sequelize)
      throw misuse('sequelizeTransactions does not support version 7 of Sequelize. Use version 6.');
    // Now, because under a `key` its queries may join a transaction that another client has begun.
    watch(sequelize);
  },
  // With `useCLS`, a query with no option would go back into the transaction that it has left.
  outside: (sequelize) =>
    sessionIn((sequelize as unknown as Internals).constructor._cls?.get('transaction'))
      ? { transaction: null }
      : {},
  dialect: (sequelize) => dialectNamed(sequelize.getDialect()),
  rules: (sequelize) => ({
    ...isolation,
    logging: anything,
    ...(sequelize.getDialect() === 'postgres' && { deferrable: anything }),
    ...(sequelize.getDialect() === 'sqlite' && {
      type: oneOf('DEFERRED', 'IMMEDIATE', 'EXCLUSIVE'),
    }),
    // All that Sequelize does with it is to choose a replica.
    ...(!!(sequelize as unknown as Internals).options.replication && { readOnly: aBoolean }),
  }),
  begin(sequelize, session, { isolationLevel, ...rest }) {
    const { dialect, options } = sequelize as unknown as Internals;
    const level = isolationLevel && { isolationLevel: isolationLevel.toUpperCase() };
    return sequelize.transaction({ ...rest, ...level } as TransactionOptions, (transaction) => {
      sessions.set(transaction, session);
      session.listenTo((transaction as Nested).connection);
      keepNames(transaction as Nested);
      // Not `sequelize.query`, whose hooks may send statements after the work has ended.
      const settings = { type: 'RAW', raw: true, logging: rest.logging ?? options.logging };
      return session.work({ transaction }, (text) =>
        new dialect.Query((transaction as Nested).connection, sequelize, settings).run(text),
      );
    });
  },
  async savepoint(tx, run, session) {
    const { transaction } = tx as { transaction: Nested };
    const { length } = transaction._afterCommitHooks;
    try {
      return await session.savepoint(tx, () => runJoined(transaction, () => run(tx)));
    } catch (error) {
      // As with a savepoint of Sequelize's own.
      transaction._afterCommitHooks.length = length;
      throw error;
    }
  },
};

/** With `useCLS`, has queries without `db` join. A test transaction has begun somewhere else. */
function runJoined(transaction: Nested, work: () => Promise<unknown>): Promise<unknown> {
  const namespace = transaction.sequelize.constructor._cls;
  if (!namespace) return work();
  return new Promise((resolve) =>
    namespace.run(() => {
      namespace.set('transaction', transaction);
      resolve(work());
    }),
  );
}

/** Sequelize gives a savepoint the name of one inside it, and then rolls back to the wrong one. */
function keepNames({ savepoints }: Nested): void {
  // Each new savepoint adds itself to its parent's list.
  wrapMethod(savepoints, 'push', ([savepoint], call) => {
    const name = `sequelize_${savepoints.length}`;
    Object.defineProperty(savepoint, 'name', { get: () => name, set() {} });
    (savepoint as Nested).savepoints = savepoints;
    return call();
  });
}

function sessionIn(transaction: Nested | null | undefined): Session | undefined {
  if (!transaction) return undefined;
  return transaction.parent ? sessionIn(transaction.parent) : sessions.get(transaction);
}

function watch(sequelize: Sequelize): void {
  if (watched.has(sequelize)) return;
  watched.add(sequelize);
  sequelize.addHook('beforeQuery', (options, sender) => {
    const session = sessionIn(options.transaction as Nested | undefined);
    if (!session) return;
    const query = sender as unknown as Query;
    const { run } = query;
    const send: Query['run'] = (text, ...rest) =>
      session.send(text, () => run.call(query, text, ...rest));
    query.run = send;
    // On a deadlock the query would itself roll back, and free the connection under the work.
    if (session.dialect === 'mysql') query.options = { ...query.options, transaction: undefined };
  });
}
