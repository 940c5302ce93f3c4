import type { Decorator } from '../../src/util/decorators';
import type { SettingSources } from './settings';

/** What `createTransactionHook` takes beside the driver. */
export interface TransactionHookOptions<Options> {
  /** Hooks with the same key share the open transaction, also across copies of a package. */
  key?: string | undefined;
  /** The defaults of every transaction. A call replaces only those that it names. */
  options?: Options | undefined;
  /** PostgreSQL settings for each transaction, like `{ 'app.tenant': useTenant }`. */
  settings?: SettingSources | undefined;
}

/** What `withTransaction` takes. */
export interface TransactionOptions<Options = unknown> {
  /** What to do inside another transaction, and outside any. Default: `'join'`. */
  propagation?: 'join' | 'new' | 'savepoint' | 'none' | 'mandatory' | 'never' | undefined;
  /** Passed to the driver when a transaction starts. */
  options?: Options | undefined;
  /** How often to run the work again after a serialization failure or a deadlock. Default: 0. */
  retries?: number | undefined;
}

/** The functions that most code needs of `TransactionHooks`. */
export interface Transactions<Db, Options = unknown> {
  /** The open transaction, else the client. */
  useDb: () => Db;
  /** Runs `fn` in a transaction, which commits if `fn` succeeds and rolls back if it fails. */
  withTransaction: <Result>(
    fn: () => Result,
    options?: TransactionOptions<Options>,
  ) => Promise<Awaited<Result>>;
  /** Runs `fn` after the outermost commit, never after a rollback, and at once outside a transaction. */
  afterCommit: (fn: () => unknown) => void;
  /** Whether the running code is inside an open transaction. */
  inTransaction: () => boolean;
}

/** What `createTransactionHook` returns. */
export interface TransactionHooks<Db, Options = unknown> extends Transactions<Db, Options> {
  /** A handle that may be kept: each use goes to what `useDb()` gives then. */
  readonly db: Db;
  /** Runs `fn` when the running work has been undone, by a savepoint too. Outside a transaction, never. */
  afterRollback: (fn: () => unknown) => void;
}

/** Compat 1fcd27c: no member of `TransactionHooks`, because programs have objects of that type. */
export type WithDecorator<Db, Options> = TransactionHooks<Db, Options> & {
  /** Decorates an async method, so that each call runs in `withTransaction`. */
  Transactional: (options?: TransactionOptions<Options>) => Decorator<PromiseLike<unknown>>;
};
