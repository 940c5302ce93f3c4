import { aFunction, checkOptions, isObject, misuse } from '../../src/util/checks';
import type { HookError } from '../../src/util/errors';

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
  /** The same for a savepoint inside `tx`. Any error but that of `run` fails the whole transaction. */
  savepoint?: ((tx: Tx, run: (tx: Tx) => Promise<unknown>) => PromiseLike<unknown>) | undefined;
  /** Called when the work has succeeded, before its commit. Rejects if `tx` can no longer commit. */
  verify?: ((tx: Tx) => unknown) | undefined;
}

/** The ways to the present handle of one `createTransactionHook`. */
export interface Handles<Handle = object> {
  /** As `useDb` does. */
  readonly use: () => Handle;
  /** Uses no hook, and refuses nothing. */
  readonly peek: () => Handle;
}

/** What a packaged driver tells the core beyond the public interface. */
export interface DriverTraits {
  /** Whether its handles are functions, as Knex's are. */
  readonly callable?: boolean;
  /** Whether its handles make query builders, which keep their connection. */
  readonly hasBuilders?: boolean;
  /** The options for a test transaction, which must not time out. */
  readonly testOptions?: unknown;
  /** Whether its handles are options that the library reads, as Sequelize's are, and have no methods. */
  readonly isOptions?: boolean;
  /** Adapts `db`, for a library whose handles make objects that users keep too. */
  readonly adaptDb?: (db: object, handles?: Handles) => object;
  /** What `settings` need. */
  readonly postgres?: {
    isUsed(): boolean;
    /** Sends a statement of our own in the transaction of `tx`, and gives its rows. */
    query(tx: unknown, text: string): Promise<Record<string, unknown>[]>;
  };
}

/** What the handle of a packaged driver can ask of the scope that it belongs to. */
export interface ScopeGuard {
  /**
   * Call it before each statement. Throws if the scope has ended, or its transaction has failed.
   * A handle that `isShared` with its savepoints is also refused to the code of one that has ended.
   */
  check(subject: string, isShared?: boolean): void;
  /** Call it with the error of each statement. Compat 1fcd27c: its guard has none. */
  noteError?(error: unknown): void;
  /** The database has undone the whole transaction: refuses its later work, and its commit. */
  lose(cause: unknown): void;
  /** The same if it has ended in an unknown way. Then no callback is called. */
  doubt(error: HookError): void;
  /** Runs a transaction that the user has asked of the library as a savepoint of the hook's. */
  nest(work: (tx: unknown) => unknown): Promise<unknown>;
}

const TRAITS = Symbol.for('hookscope.driverTraits');
const GUARD = Symbol.for('hookscope.scopeGuard');

export function withTraits<Driver extends object>(
  driver: Driver,
  traits: DriverTraits = {},
): Driver {
  return Object.assign(driver, { [TRAITS]: traits });
}

export function traitsOf(driver: object): DriverTraits | undefined {
  return (driver as { [TRAITS]?: DriverTraits })[TRAITS];
}

export function setGuard(run: object, guard: ScopeGuard): void {
  (run as { [GUARD]?: ScopeGuard })[GUARD] = guard;
}

/** The guard of the scope that `run` opens, unless `run` is wrapped. Compat 47c21bb: it has none. */
export function guardOf(run: object): ScopeGuard | undefined {
  return (run as { [GUARD]?: ScopeGuard })[GUARD];
}

export function checkDriver(driver: unknown): void {
  if (
    typeof driver === 'function' ||
    (isObject(driver) && ('query' in driver || '$connect' in driver))
  ) {
    throw misuse(
      'createTransactionHook was given a database client. Give it a driver, such as ' +
        "pgTransactions(pool) from 'hookscope/pg', or { client, transaction }.",
    );
  }
  const rules = {
    client: aFunction,
    transaction: aFunction,
    savepoint: aFunction,
    verify: aFunction,
  };
  checkOptions('createTransactionHook', driver, rules, ['client', 'transaction']);
}
