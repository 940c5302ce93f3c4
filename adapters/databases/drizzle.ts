import type { EventEmitter } from 'node:events';
import type { TransactionDriver } from '../../hooks/transactions/driver';
import { aBoolean, misuse, type Rule } from '../../src/util/checks';
import { wrapMethod, type Method } from '../../src/util/methods';
import { synchronousError } from './shared/errors';
import { anAccessMode, createDriver, isolation, type Library } from './shared/library';
import { dialectWriting } from './sql/dialect';
import type { Run, Session } from './shared/session';

interface DrizzleDatabase {
  transaction(...args: never[]): unknown;
}

type DrizzleTransaction<Db extends DrizzleDatabase> = Parameters<Db['transaction']>[0] extends (
  tx: infer Tx,
) => unknown
  ? Tx
  : never;

/** postgres.js has `savepoint`. */
interface Connection extends Partial<EventEmitter> {
  savepoint?(run: (inner: Connection) => Promise<unknown>): Promise<unknown>;
}

type Prepared = Record<string, Method | undefined>;

/** A database or a transaction. Internal: `dialect`, and `session`, which sends every statement. */
interface Handle {
  readonly dialect: { escapeName(name: string): string; escapeParam(index: number): string };
  readonly resultKind?: 'sync' | 'async';
  readonly session: {
    client?: Connection;
    prepareQuery(query: { sql: string }, ...rest: unknown[]): Prepared;
  };
  transaction(run: (tx: Handle) => Promise<unknown>, config?: object): Promise<unknown>;
  execute?(query: object): unknown;
  run?(query: object): unknown;
}

/**
 * The whole set-up of `createTransactionHook` for Drizzle.
 *
 * @example
 * const { db, withTransaction } = createTransactionHook(drizzleTransactions(drizzle({ client: pool })));
 */
export function drizzleTransactions<Db extends DrizzleDatabase>(
  db: Db | (() => Db),
): TransactionDriver<
  Db,
  DrizzleTransaction<Db>,
  Partial<NonNullable<Parameters<Db['transaction']>[1]>>
> {
  return createDriver(library, db);
}

const RULES: Record<string, Record<string, Rule>> = {
  postgres: { ...isolation, accessMode: anAccessMode, deferrable: aBoolean },
  mysql: { ...isolation, accessMode: anAccessMode, withConsistentSnapshot: aBoolean },
};

const STATEMENTS = ['execute', 'all', 'get', 'run', 'values'];

const library: Library<Handle, object> = {
  name: 'drizzleTransactions',
  expected: 'a Drizzle database',
  hasBuilders: true,
  isClient: (db) => typeof db.dialect?.escapeParam === 'function' && !('rollback' in db),
  checkClient(db) {
    if (db.resultKind === 'sync') throw synchronousError('drizzleTransactions');
  },
  dialect: ({ dialect }) => dialectWriting(`${dialect.escapeName('a')} ${dialect.escapeParam(0)}`),
  rules: (db) => RULES[library.dialect(db)] ?? isolation,
  begin(db, session, options) {
    // On some clients, Drizzle makes a syntax error of options that are empty.
    const config = Object.values(options).some((value) => value !== undefined)
      ? options
      : undefined;
    return db.transaction(async (tx) => {
      if (tx.session === db.session) throw singleConnectionError();
      session.listenTo(tx.session.client);
      watch(tx, session);
      // A transaction has no replicas: all of it runs on the primary.
      if ('$primary' in db) Object.assign(tx, { $primary: tx });
      return await session.work(tx, (text) => (tx.execute ?? tx.run)!.call(tx, toQuery(text)));
    }, config);
  },
  // postgres.js fails a transaction for any failed statement, unless that was in a savepoint of its own.
  savepoint(tx, run, session) {
    const sender = (tx as Handle).session;
    const { client } = sender;
    if (!client?.savepoint) return undefined;
    const within = (inner: Connection): Promise<unknown> => {
      sender.client = inner;
      return session.within(tx, run).finally(() => (sender.client = client));
    };
    return session.ownSavepoint(() => client.savepoint!(within));
  },
};

/** An `SQLWrapper`, because Drizzle takes a string only from 0.34 on. */
function toQuery(sql: string): object {
  return { getSQL: () => ({ toQuery: () => ({ sql, params: [] }) }) };
}

function watch(tx: Handle, session: Session): void {
  // Not `wrapMethod`, for which every statement would pay.
  const sender = tx.session;
  const { prepareQuery } = sender;
  const prepareWatched: typeof prepareQuery = (query, ...rest) =>
    watchQuery(prepareQuery.call(sender, query, ...rest), query.sql, session);
  sender.prepareQuery = prepareWatched;
  // Drizzle names a savepoint by the depth of the handle, so two on one handle would share a name.
  wrapMethod(tx, 'transaction', ([run, config]) => session.nest(tx, run as Run, config));
}

function watchQuery(prepared: Prepared, sql: string, session: Session): Prepared {
  // On SQLite one method calls another, and must not wait for itself.
  let isSending = false;
  function send(method: Method, args: unknown[]): unknown {
    isSending = true;
    try {
      return method.apply(prepared, args);
    } finally {
      isSending = false;
    }
  }
  for (const name of STATEMENTS) {
    const method = prepared[name];
    if (!method) continue;
    const watched: Method = (...args) =>
      isSending ? method.apply(prepared, args) : session.send(sql, () => send(method, args));
    prepared[name] = watched;
  }
  const { iterator } = prepared;
  const iterate: Method = (...args) => {
    session.beforeUnwatched();
    return iterator!.apply(prepared, args);
  };
  if (iterator) prepared.iterator = iterate;
  return prepared;
}

function singleConnectionError(): Error {
  return misuse(
    "drizzleTransactions needs a pool: on a single connection, other requests' statements would " +
      'land in the transaction. Give Drizzle a pool or a connection string.',
  );
}
