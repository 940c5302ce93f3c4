import {
  aName,
  anything,
  checkFunction,
  checkOptions,
  optionsOf,
  type OptionalArguments,
} from '../../src/util/checks';
import { createDecorator } from '../../src/util/decorators';
import { sleep } from '../../src/util/timers';
import { addCallback, runCallbacks } from './callbacks';
import { checkDriver, type TransactionDriver } from './driver';
import type { Ending } from './ending';
import { dbProperty } from './kept-handle';
import { checkCall, checkJoin, checkPropagation, mergeOptions } from './options';
import { Positions } from './position';
import { checkOpen, hasEnded, noteUse, rootOf, type Scope, type SettingValues } from './scope';
import { Settings, someSettings, uncoveredError } from './settings';
import { TEST_SEAM, type TestSeam } from './test-seam';
import { transact } from './transact';
import type { TransactionHookOptions, TransactionOptions, WithDecorator } from './types';

const LONGEST_PAUSE_MS = 500;

/**
 * Hooks that carry a database transaction, so that no function has to pass it on.
 *
 * @example
 * const { db, withTransaction } = createTransactionHook(pgTransactions(pool));
 * await withTransaction(() => db.query('DELETE FROM carts WHERE id = $1', [id]));
 */
export function createTransactionHook<Client, Tx = Client, Options = never>(
  driver: TransactionDriver<Client, Tx, Options>,
  ...given: OptionalArguments<
    TransactionHookOptions<[Options] extends [never] ? unknown : NoInfer<Options>>
  >
): WithDecorator<Client | Tx, [Options] extends [never] ? unknown : Options> {
  checkDriver(driver);
  const config = optionsOf(given);
  checkOptions('createTransactionHook', config, {
    key: aName,
    options: anything,
    settings: someSettings,
  });
  const settings = config.settings && new Settings(config.settings, driver);
  const positions = new Positions<Tx>(config.key);

  function useDb(): Client | Tx {
    const position = positions.use();
    const scope = positions.scopeAt(position);
    if (scope) checkOpen('useDb', scope);
    if (settings && position.scope) settings.check(position.scope.terms?.values);
    else if (settings && !position.isExempt) throw uncoveredError();
    if (!scope) return driver.client();
    noteUse(scope);
    return scope.tx;
  }

  async function withTransaction<Result>(
    fn: () => Result,
    call?: TransactionOptions,
  ): Promise<Awaited<Result>> {
    checkFunction('The first argument of withTransaction', fn);
    if (call !== undefined) checkCall('withTransaction', call);
    const { propagation = 'join', options, retries = 0 } = call ?? {};
    const position = positions.use();
    const { innermost } = position;
    checkPropagation(propagation, position.scope);

    const outer = propagation === 'new' ? undefined : position.scope;
    const standIn = positions.standIn(position);
    const parent = outer ?? standIn;
    if (propagation === 'none' || propagation === 'never') {
      const isExempt = propagation === 'none';
      if (!standIn || !settings) return await positions.run({ innermost, isExempt }, fn);
      // In a test it shares the connection, and so takes a turn in which no tenant's settings hold.
      // Its error is kept from the savepoint, because in production its writes would stay.
      let work = undefined as Promise<Awaited<Result>> | undefined;
      const ending = await attempt(standIn, false, undefined, undefined, (scope) =>
        (work = positions.run({ innermost: scope, isExempt }, fn)).catch(() => {}),
      );
      const result = await work;
      resultOf(ending);
      return result!;
    }
    if (outer) {
      checkOpen('withTransaction', outer);
      checkJoin(options, outer.options);
      if (propagation !== 'savepoint') return await fn();
    }

    const merged = mergeOptions(config.options, options);
    const values = outer ? undefined : settings?.read();
    for (let failed = 0; ; failed++) {
      const ending = await attempt(parent, !!outer, merged, values, (scope) =>
        positions.runIn(scope, fn),
      );
      if (ending.due.length > 0)
        await runCallbacks(ending.due, (due) => positions.run({ innermost }, due));
      const mayRetry = 'error' in ending && ending.mayRetry && !(parent && rootOf(parent).failure);
      if (outer || !mayRetry || failed >= retries) return resultOf(ending);
      // At random, so that those which have met do not meet again.
      await sleep(Math.random() * Math.min(20 * 2 ** failed, LONGEST_PAUSE_MS));
    }
  }

  /** Runs `work` once in a transaction, or in a savepoint of `parent`. */
  function attempt<Result>(
    parent: Scope<Tx> | undefined,
    isPart: boolean,
    options: unknown,
    values: SettingValues | undefined,
    work: (scope: Scope<Tx>) => Promise<Result>,
  ): Promise<Ending<Result>> {
    const own = isPart ? undefined : settings;
    return transact(driver, {
      parent,
      isPart,
      options,
      terms: { values, checkValues: values && (() => own!.check(values)) },
      current: positions.scopeAt,
      nest,
      body: own ? (scope) => own.apply(scope.tx, values).then(() => work(scope)) : work,
      // The release of a savepoint would leave its settings to the test transaction.
      finish: own && parent && ((tx) => own.apply(tx, parent.terms?.values)),
    });
  }

  function nest(scope: Scope<Tx>, work: (tx: unknown) => unknown): Promise<unknown> {
    const open = (): Promise<unknown> =>
      withTransaction(() => work(useDb()), { propagation: 'savepoint' });
    if (scope !== positions.scopeAt()) return positions.runIn(scope, open);
    return open();
  }

  const seam: TestSeam<Client, Tx, Options> = {
    driver,
    current: positions.scopeAt,
    nest,
    get scope() {
      return positions.test.scope;
    },
    set scope(scope) {
      positions.test.scope = scope;
    },
  };
  const hooks: Omit<WithDecorator<Client | Tx, unknown>, 'db'> = {
    useDb: Object.defineProperty(useDb, TEST_SEAM, { value: seam }),
    withTransaction,
    afterCommit: (fn) => addCallback(positions.use().scope, 'commit', fn),
    afterRollback: (fn) => addCallback(positions.use().scope, 'rollback', fn),
    inTransaction() {
      const { scope } = positions.use();
      return scope !== undefined && !hasEnded(scope);
    },
    Transactional(...args) {
      if (args.length === 1) checkCall('@Transactional', args[0] ?? {});
      return createDecorator('Transactional', args, (call) => withTransaction(call, args[0]));
    },
  };
  const db = dbProperty(driver, useDb, positions.scopeAt);
  return Object.defineProperty(hooks, 'db', db) as typeof hooks & { db: Client | Tx };
}

function resultOf<Result>(ending: Ending<Result>): Result {
  if ('error' in ending) throw ending.error;
  return ending.result;
}
