import { anything, checkFunction, checkOptions, oneOf } from '../../src/checks';
import { keepOpen, start } from '../../src/cleanup';
import { reportError } from '../../src/config';
import { createHook } from '../../src/create-hook';
import { nearest, storage } from '../../src/frames';
import { withHook } from '../../src/with-hook';
import { checkDriver, transact, type TransactionDriver } from './driver';
import { checkOpen, hasEnded, type Scope } from './scope';

/** What `withTransaction` takes. */
export interface TransactionOptions<Options = unknown> {
  /** What to do inside another transaction. Default: `'join'`. */
  propagation?: 'join' | 'new' | 'savepoint' | 'none' | undefined;
  /** Passed to the driver when a transaction starts. */
  options?: Options | undefined;
}

/** What `createTransactionHook` returns. */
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

/** Where the running code stands. */
interface Position<Tx> {
  /** The transaction that it sees. */
  readonly scope?: Scope<Tx> | undefined;
  /** The innermost one around it, also if it has stepped out with `'none'`. */
  readonly innermost?: Scope<Tx> | undefined;
}

/** What `beginTestTransaction` needs. While `scope` is set, it stands in for the client. */
export interface TestSeam<Client = unknown, Tx = unknown, Options = unknown> {
  readonly driver: TransactionDriver<Client, Tx, Options>;
  scope?: Scope<Tx> | undefined;
}

export const TEST_SEAM = Symbol.for('hookscope.testBench');

/** Hooks that carry a database transaction, so that no function has to pass it on. */
export function createTransactionHook<Client, Tx = Client, Options = never>(
  driver: TransactionDriver<Client, Tx, Options>,
): Transactions<Client | Tx, [Options] extends [never] ? unknown : Options> {
  checkDriver(driver);
  const seam: TestSeam<Client, Tx, Options> = { driver };
  const [usePosition] = createHook({ name: 'useDb', data: (): Position<Tx> => ({}) });

  /** In a test, all runs on one connection: outside a transaction means in the innermost live one. */
  function standIn({ innermost }: Position<Tx>): Scope<Tx> | undefined {
    if (!seam.scope) return undefined;
    while (hasEnded(innermost)) innermost = innermost?.parent;
    return innermost ?? seam.scope;
  }

  function useDb(): Client | Tx {
    const position = usePosition();
    const scope = position.scope ?? standIn(position);
    if (!scope) return driver.client();
    checkOpen('useDb', scope);
    return scope.tx;
  }

  async function withTransaction<Result>(
    fn: () => Result,
    settings: TransactionOptions = {},
  ): Promise<Awaited<Result>> {
    checkFunction('The first argument of withTransaction', fn);
    checkOptions('withTransaction', settings, {
      propagation: oneOf('join', 'new', 'savepoint', 'none'),
      options: anything,
    });
    const { propagation = 'join', options } = settings;
    const position = usePosition();
    const outside = <T>(work: () => T): Promise<Awaited<T>> =>
      withHook(usePosition, { innermost: position.innermost }, () => start(work));

    if (propagation === 'none') return await outside(fn);
    const outer = propagation === 'new' ? undefined : position.scope;
    if (outer) checkOpen('withTransaction', outer);
    if (outer && propagation === 'join') return await fn();

    const parent = outer ?? standIn(position);
    const { result, scope } = await transact(driver, parent, options as Options, (opened) =>
      withHook(usePosition, { scope: opened, innermost: opened }, () => start(fn)),
    );
    if (outer) outer.afterCommit.push(...scope.afterCommit);
    else for (const callback of scope.afterCommit) await outside(callback).catch(reportError);
    return result;
  }

  function afterCommit(fn: () => unknown): void {
    checkFunction('The argument of afterCommit', fn);
    const { scope } = usePosition();
    if (scope) {
      checkOpen('afterCommit', scope);
      scope.afterCommit.push(fn);
      return;
    }
    const context = nearest('context', storage.getStore());
    if (context) keepOpen(context, start(fn));
    else start(fn).catch(reportError);
  }

  function inTransaction(): boolean {
    const { scope } = usePosition();
    return scope !== undefined && !hasEnded(scope);
  }

  Object.defineProperty(useDb, TEST_SEAM, { value: seam });
  return { useDb, withTransaction, afterCommit, inTransaction };
}
