import { bindFunction } from '../../src/bind';
import { isThenable, misuse } from '../../src/checks';
import { HookError } from '../../src/errors';
import { storage } from '../../src/frames';
import { processState } from '../../src/process-state';
import { warnAtCaller } from '../../src/warnings';
import { traitsOf, withGuard, type TransactionDriver } from './driver';
import { createGuard, type Surroundings } from './guard';
import { endedError, fail, inTurn, lostError, newScope, rootOf, runScope } from './scope';
import type { Callback, OpenSavepoint, Scope } from './scope';

/** One transaction or savepoint to run. */
export interface Plan<Tx, Result> extends Surroundings<Tx> {
  /** Whether its callbacks are the parent's to call. In a test transaction they may not be. */
  readonly isPart: boolean;
  readonly options: unknown;
  readonly body: (scope: Scope<Tx>) => Promise<Result>;
}

/** How it went, and the callbacks that are now due. */
export type Ending<Result> = { due: Callback[] } & ({ result: Result } | { error: unknown });

/** One call of `run`. A driver may retry, and then only its last attempt can commit. */
interface Attempt<Tx, Result> {
  readonly scope: Scope<Tx>;
  ending?: { result: Result } | { error: unknown };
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
    if ('error' in ending && !traitsOf(driver) && causes(ending.error).some(isMysqlDeadlock))
      fail(parent, lostError(ending.error));
    if ('error' in ending && open.overlapped) reportOverlap(parent);
    return ending;
  });
}

async function drive<Tx, Result>(
  { verify }: Pick<TransactionDriver<never, Tx>, 'verify'>,
  plan: Plan<Tx, Result>,
  begin: (run: (tx: Tx) => Promise<unknown>) => PromiseLike<unknown>,
): Promise<Ending<Result>> {
  const attempts: Attempt<Tx, Result>[] = [];
  let isOver = false;

  async function work(attempt: Attempt<Tx, Result>): Promise<Result> {
    const { scope } = attempt;
    try {
      // A synchronous driver has finished by now, and so none of the work runs outside it.
      await undefined;
      if (isOver) throw endedError('The work');
      const result = await runScope(scope, () => plan.body(scope));
      const { failure } = rootOf(scope);
      if (failure) throw failure;
      if (!isOver) await verify?.(scope.tx);
      attempt.ending = { result };
      return result;
    } catch (error) {
      attempt.ending = { error };
      throw error;
    }
  }

  // Bound, because a pool calls back in the context of whoever returned the connection.
  const run = bindFunction(storage.getStore(), (tx: Tx) => {
    const attempt = {
      scope: newScope(tx, plan.parent, plan.isPart ? plan.parent!.options : plan.options),
    };
    attempts.push(attempt);
    const working = work(attempt);
    // A driver that has given up no longer listens.
    working.catch(() => {});
    return working;
  });
  withGuard(
    run,
    createGuard(plan, () => attempts.at(-1)?.scope),
  );

  let refusal: { error: unknown } | undefined;
  try {
    const begun = begin(run);
    if (isThenable(begun)) await begun;
  } catch (error) {
    refusal = { error };
  }
  isOver = true;
  for (const { scope } of attempts) scope.ended = true;
  return conclude(plan, attempts, refusal);
}

/** Works out what the database did, from what the work and the driver have said. */
function conclude<Tx, Result>(
  { parent, isPart }: Plan<Tx, Result>,
  attempts: Attempt<Tx, Result>[],
  refusal: { error: unknown } | undefined,
): Ending<Result> {
  const last = attempts.at(-1);
  const ending = last?.ending;
  const undone = (some: Attempt<Tx, Result>[]): Callback[] =>
    some.flatMap(({ scope }) => scope.callbacks).filter(({ on }) => on === 'rollback');
  const retried = undone(attempts.slice(0, -1));

  if (last && ending && 'result' in ending && !refusal) {
    const { callbacks } = last.scope;
    if (!isPart)
      return { ...ending, due: [...retried, ...callbacks.filter(({ on }) => on === 'commit')] };
    parent!.callbacks.push(...callbacks);
    return { ...ending, due: retried };
  }

  // When the connection is gone, some drivers reject with the failure of their ROLLBACK.
  const { error } =
    ending && 'error' in ending
      ? ending
      : (explained(refusal, last && !ending) ?? { error: tooEarly() });
  const isRolledBack =
    ending && 'error' in ending && (!refusal || causes(refusal.error).includes(ending.error));
  if (parent && last && !isRolledBack) {
    fail(parent, lostError(refusal?.error ?? error));
    if (isPart && !parent.ended) {
      parent.callbacks.push(...undone([last]));
      return { error, due: retried };
    }
  }
  // If the answer to a COMMIT was lost, nobody knows what the database did.
  const isUnknown = !parent && ending && 'result' in ending && causes(error).some(isLostConnection);
  return { error, due: isUnknown ? retried : undone(attempts) };
}

/** The error, and those that it wraps in the ways of the libraries. */
export function causes(error: unknown, found: unknown[] = []): unknown[] {
  if (found.includes(error)) return found;
  found.push(error);
  for (const name of ['cause', 'original', 'driverError']) {
    const inner: unknown = Reflect.get(Object(error), name);
    if (inner !== undefined) causes(inner, found);
  }
  return found;
}

function isMysqlDeadlock(error: unknown): boolean {
  return (Object(error) as { errno?: unknown }).errno === 1213;
}

function isLostConnection(error: unknown): boolean {
  const { code, message } = Object(error) as { code?: unknown; message?: unknown };
  const sign =
    /^E(CONNRESET|PIPE|TIMEDOUT) |connection.(terminated|lost|ended|closed)|closed the connection|timeout/i;
  return sign.test(`${String(code)} ${String(message)}`);
}

function explained(
  refusal: { error: unknown } | undefined,
  isUnfinished: boolean | undefined,
): { error: unknown } | undefined {
  const isSynchronous = isUnfinished && /cannot return a promise/i.test(String(refusal?.error));
  return isSynchronous ? { error: tooEarly(refusal!.error) } : refusal;
}

function tooEarly(cause?: unknown): HookError {
  return new HookError(
    'HOOK_INVALID_ARGUMENT',
    'The driver of createTransactionHook finished before the work did. Return its promise, as in ' +
      '(db, run) => db.transaction(run). A synchronous driver, such as better-sqlite3, cannot be used.',
    { cause },
  );
}

function reportOverlap(parent: Scope<unknown>): void {
  const code = 'HOOK_TRANSACTION_OVERLAP';
  const message =
    'A savepoint was rolled back while other code of its transaction used the connection, so that ' +
    "code's writes may have been undone too. Await the savepoint first, or give the other work " +
    "propagation 'savepoint' as well.";
  if (processState.strict) fail(parent, new HookError(code, message));
  else warnAtCaller('withTransaction', code, message, reportOverlap);
}
