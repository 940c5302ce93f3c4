import { warnAtCaller } from '../../src/rules/warnings';
import { storage } from '../../src/shared/frames';
import { processState } from '../../src/shared/process-state';
import { isThenable, misuse } from '../../src/util/checks';
import { HookError } from '../../src/util/errors';
import { runEagerly } from '../../src/util/promises';
import { traitsOf, setGuard, type TransactionDriver } from './driver';
import {
  hasCode,
  IN_FAILED_TRANSACTION,
  isDatabaseConflict,
  MYSQL_DEADLOCK,
} from './database-errors';
import { conclude, tooEarly, type Attempt, type Ending } from './ending';
import { createGuard, type Surroundings } from './guard';
import {
  awaitSavepoints,
  endedError,
  fail,
  hasHadSavepoints,
  inTurn,
  lostError,
  newScope,
  rootOf,
  type OpenSavepoint,
  type Scope,
  type Terms,
} from './scope';

/** One transaction or savepoint to run. */
export interface Plan<Tx, Result> extends Surroundings<Tx> {
  /** Whether its callbacks are the parent's to call. In a test transaction they may not be. */
  readonly isPart: boolean;
  readonly options: unknown;
  readonly terms: Terms | undefined;
  readonly body: (scope: Scope<Tx>) => Promise<Result>;
  /** Runs when nothing else is left to do before the commit or the release. */
  readonly finish?: ((tx: Tx) => Promise<unknown>) | undefined;
}

/** Has the driver run the plan. */
export function transact<Client, Tx, Options, Result>(
  driver: TransactionDriver<Client, Tx, Options>,
  plan: Plan<Tx, Result>,
): Promise<Ending<Result>> {
  const { parent } = plan;
  if (!parent)
    return drive(driver, plan, (run) =>
      driver.transaction(driver.client(), run, plan.options as Options),
    );

  const { savepoint } = driver;
  if (!savepoint) {
    throw misuse(
      'withTransaction needs a savepoint. Give createTransactionHook the option "savepoint".',
    );
  }
  return inTurn(parent, async () => {
    const open: OpenSavepoint<Tx> = (parent.open = { overlapped: false });
    const body = (scope: Scope<Tx>): Promise<Result> => plan.body((open.scope = scope));
    const ending = await drive(driver, { ...plan, body }, (run) => savepoint(parent.tx, run));
    parent.open = undefined;
    // Knex hides that the savepoint was gone. A packaged driver asks the database instead.
    if ('error' in ending && !traitsOf(driver) && hasCode(ending.error, MYSQL_DEADLOCK))
      fail(parent, lostError(ending.error));
    if ('error' in ending && open.overlapped) reportOverlap(parent);
    return ending;
  });
}

async function drive<Tx, Result>(
  driver: Pick<TransactionDriver<never, Tx>, 'verify'>,
  plan: Plan<Tx, Result>,
  begin: (run: (tx: Tx) => Promise<unknown>) => PromiseLike<unknown>,
): Promise<Ending<Result>> {
  const attempts: Attempt<Tx, Result>[] = [];
  const isPackaged = traitsOf(driver) !== undefined;
  let isOver = false;

  async function work(attempt: Attempt<Tx, Result>): Promise<Result> {
    const { scope } = attempt;
    try {
      // A synchronous driver has finished by now, and so none of the work runs outside it.
      if (!isPackaged) await undefined;
      if (isOver) throw endedError('The work');
      const result = await plan.body(scope);
      if (hasHadSavepoints(scope)) await awaitSavepoints(scope);
      scope.ended = true;
      const { failure } = rootOf(scope);
      if (failure) throw failure;
      const verifying = isOver ? undefined : driver.verify?.(scope.tx);
      if (verifying) await verifying;
      if (plan.finish) await plan.finish(scope.tx);
      attempt.ending = { result };
      return result;
    } catch (error) {
      scope.ended = true;
      await awaitSavepoints(scope);
      // A hand-written driver shows no statement, so only what the work throws can tell.
      if (scope.terms && !isPackaged && isDatabaseConflict(error)) scope.terms.hasConflict = true;
      attempt.ending = { error };
      throw error;
    }
  }

  const frame = storage.getStore();
  function run(tx: Tx): Promise<Result> {
    const attempt = { scope: newScope(tx, plan.parent, plan.isPart ? plan.parent! : plan) };
    attempts.push(attempt);
    // A pool calls back in the context of whoever returned the connection.
    const working = storage.run(frame, work, attempt);
    // A driver that has given up no longer listens.
    if (!isPackaged) working.catch(() => {});
    return working;
  }
  setGuard(
    run,
    createGuard(plan, () => attempts.at(-1)?.scope),
  );

  let refusal: { error: unknown } | undefined;
  let begun: PromiseLike<unknown> | undefined;
  try {
    begun = begin(run);
    if (isThenable(begun)) await begun;
  } catch (error) {
    // A synchronous driver, as better-sqlite3 is, throws as soon as `run` has given it a promise.
    refusal = { error: !begun && attempts.length > 0 ? tooEarly(error) : error };
  }
  isOver = true;
  for (const { scope } of attempts) scope.ended = true;

  // Some libraries roll back a savepoint that PostgreSQL will not release. Then an empty one works.
  const last = attempts.at(-1);
  const isUnreleased = plan.parent && last?.ending && 'result' in last.ending;
  if (isUnreleased && refusal && hasCode(refusal.error, IN_FAILED_TRANSACTION)) {
    await runEagerly(() => begin(async () => {})).then(
      () => (last.ending = refusal),
      () => {},
    );
  }
  return conclude(plan.parent, plan.isPart, attempts, refusal);
}

function reportOverlap(parent: Scope<unknown>): void {
  const code = 'HOOK_TRANSACTION_OVERLAP';
  const message =
    'A savepoint was rolled back while other code of its transaction used the connection, so that ' +
    "code's writes may have been undone too. Await the savepoint first, or give the other work " +
    "propagation 'savepoint' as well. In a test transaction, each withTransaction is a savepoint, " +
    'so put the queries of concurrent requests in one too.';
  if (processState.strict) fail(parent, new HookError(code, message));
  else warnAtCaller('withTransaction', code, message, reportOverlap);
}
