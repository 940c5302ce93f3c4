import { keepOpen } from '../../src/context/cleanup';
import { openContext, runAndClose } from '../../src/context/context';
import { createHook } from '../../src/hook/create-hook';
import { peekState } from '../../src/hook/state';
import { override, withHook } from '../../src/hook/with-hook';
import { reportError } from '../../src/rules/config';
import { withRole } from '../../src/shared/definition';
import { nearest, storage } from '../../src/shared/frames';
import { anything, checkFunction, checkOptions, oneOf } from '../../src/util/checks';
import { runEagerly } from '../../src/util/promises';
import { checkDriver, type TransactionDriver } from './driver';
import { dbProperty } from './kept-handle';
import { checkJoin, checkPropagation } from './options';
import { checkOpen, endedError, hasEnded, noteUse, type Callback, type Scope } from './scope';
import { transact, type Plan } from './transact';
import type { TransactionHooks, TransactionOptions } from './types';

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
  /** The scope of the running code. */
  readonly current?: () => Scope<Tx> | undefined;
  readonly nest?: Plan<Tx, unknown>['nest'];
}

export const TEST_SEAM = Symbol.for('hookscope.testBench');

/**
 * Hooks that carry a database transaction, so that no function has to pass it on.
 *
 * @example
 * const { db, withTransaction } = createTransactionHook(pgTransactions(pool));
 * await withTransaction(() => db.query('DELETE FROM carts WHERE id = $1', [id]));
 */
export function createTransactionHook<Client, Tx = Client, Options = never>(
  driver: TransactionDriver<Client, Tx, Options>,
): TransactionHooks<Client | Tx, [Options] extends [never] ? unknown : Options> {
  checkDriver(driver);
  const seam: TestSeam<Client, Tx, Options> = { driver, current: currentScope, nest };
  const [usePosition] = withRole(
    'database',
    createHook({ name: 'useDb', data: (): Position<Tx> => ({}) }),
  );

  /** In a test, all runs on one connection: outside a transaction means in the innermost live one. */
  function standIn({ innermost }: Position<Tx>): Scope<Tx> | undefined {
    if (!seam.scope) return undefined;
    while (hasEnded(innermost)) innermost = innermost?.parent;
    return innermost ?? seam.scope;
  }

  function currentScope(position = peekState(usePosition) ?? {}): Scope<Tx> | undefined {
    return position.scope ?? standIn(position);
  }

  function useDb(): Client | Tx {
    const scope = currentScope(usePosition());
    if (!scope) return driver.client();
    checkOpen('useDb', scope);
    noteUse(scope);
    return scope.tx;
  }

  function inside<Result>(scope: Scope<Tx>, fn: () => Result): Result {
    return override(usePosition, { scope, innermost: scope }, fn, () => hasEnded(scope));
  }

  function outside<Result>(
    { innermost }: Position<Tx>,
    fn: () => Result,
  ): Promise<Awaited<Result>> {
    return withHook(usePosition, { innermost }, () => runEagerly(fn));
  }

  async function withTransaction<Result>(
    fn: () => Result,
    settings: TransactionOptions = {},
  ): Promise<Awaited<Result>> {
    checkFunction('The first argument of withTransaction', fn);
    checkOptions('withTransaction', settings, {
      propagation: oneOf('join', 'new', 'savepoint', 'none', 'mandatory', 'never'),
      options: anything,
    });
    const { propagation = 'join', options } = settings;
    const position = usePosition();
    checkPropagation(propagation, position.scope);
    if (propagation === 'none' || propagation === 'never') return await outside(position, fn);

    const outer = propagation === 'new' ? undefined : position.scope;
    if (outer) {
      checkOpen('withTransaction', outer);
      checkJoin(options, outer.options);
      if (propagation !== 'savepoint') return await fn();
    }
    const ending = await transact(driver, {
      parent: outer ?? standIn(position),
      isPart: outer !== undefined,
      options,
      current: currentScope,
      nest,
      body: (scope) => inside(scope, () => runEagerly(fn)),
    });
    for (const callback of ending.due) {
      await inItsFrame(callback, () => outside(position, callback.fn)).catch(reportError);
    }
    if ('error' in ending) throw ending.error;
    return ending.result;
  }

  function nest(scope: Scope<Tx>, work: (tx: unknown) => unknown): Promise<unknown> {
    const open = (): Promise<unknown> =>
      withTransaction(() => work(useDb()), { propagation: 'savepoint' });
    return scope === currentScope() ? open() : inside(scope, open);
  }

  /** Whether there was a transaction to register `fn` with. */
  function register(caller: string, on: Callback['on'], fn: () => unknown): boolean {
    checkFunction(`The argument of ${caller}`, fn);
    const { scope } = usePosition();
    if (hasEnded(scope)) throw endedError(caller);
    scope?.callbacks.push({ on, fn, frame: storage.getStore() });
    return scope !== undefined;
  }

  function afterCommit(fn: () => unknown): void {
    if (register('afterCommit', 'commit', fn)) return;
    const context = nearest('context', storage.getStore());
    if (context) keepOpen(context, runEagerly(fn));
    else runEagerly(fn).catch(reportError);
  }

  function afterRollback(fn: () => unknown): void {
    register('afterRollback', 'rollback', fn);
  }

  function inTransaction(): boolean {
    const { scope } = usePosition();
    return scope !== undefined && !hasEnded(scope);
  }

  Object.defineProperty(useDb, TEST_SEAM, { value: seam });
  const hooks = { useDb, withTransaction, afterCommit, afterRollback, inTransaction };
  const db = dbProperty(driver, useDb, () => currentScope() !== undefined);
  return Object.defineProperty(hooks, 'db', db) as typeof hooks & { db: Client | Tx };
}

/** Runs `fn` with the overrides and the states of the code that registered the callback. */
function inItsFrame({ frame }: Callback, fn: () => Promise<unknown>): Promise<unknown> {
  const context = nearest('context', frame);
  // A child context may have closed before the transaction ended. Another then reads through it.
  const isGone = context?.closed && context !== nearest('context', storage.getStore());
  return isGone ? runAndClose(openContext(frame!.source, frame), fn) : storage.run(frame, fn);
}
