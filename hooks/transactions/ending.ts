import type { Failure } from '../../src/shared/outcome';
import { HookError } from '../../src/util/errors';
import { causesOf, isConflict, isRefusal } from './database-errors';
import { fail, lostError, rootOf, type Callback, type Scope } from './scope';

/** How it went, and the callbacks that are now due. */
export type Ending<Result> = { due: Callback[] } & (
  | { result: Result }
  | (Failure & {
      /** Whether it has surely been undone, after a conflict. */
      mayRetry?: boolean;
    })
);

/** One call of `run`. A driver may retry, and then only its last attempt can commit. */
export interface Attempt<Tx, Result> {
  readonly scope: Scope<Tx>;
  ending?: { result: Result } | Failure;
}

/** Works out what the database did, from what the work and the driver have said. */
export function conclude<Tx, Result>(
  parent: Scope<Tx> | undefined,
  isPart: boolean,
  attempts: Attempt<Tx, Result>[],
  refusal: Failure | undefined,
): Ending<Result> {
  const last = attempts.at(-1);
  const ending = last?.ending;
  const undone = (some: Attempt<Tx, Result>[]): Callback[] =>
    some.flatMap(({ scope }) => scope.callbacks).filter(({ on }) => on === 'rollback');
  const retried = attempts.length > 1 ? undone(attempts.slice(0, -1)) : [];

  if (last && ending && 'result' in ending && !refusal) {
    const { callbacks } = last.scope;
    if (!isPart)
      return { ...ending, due: [...retried, ...callbacks.filter(({ on }) => on === 'commit')] };
    parent!.callbacks.push(...callbacks);
    return { ...ending, due: retried };
  }

  // When the connection is gone, some drivers reject with the failure of their ROLLBACK.
  const { error } = ending && 'error' in ending ? ending : (refusal ?? { error: tooEarly() });
  const isRolledBack =
    ending &&
    'error' in ending &&
    (!refusal || [refusal.error, ...causesOf(refusal.error)].includes(ending.error));
  if (parent && last && !isRolledBack) {
    fail(parent, lostError(refusal?.error ?? error));
    if (isPart && !parent.ended) {
      parent.callbacks.push(...undone([last]));
      return { error, due: retried };
    }
  }
  // Unless the database has answered a COMMIT, nobody knows what it did.
  const isUnanswered =
    !parent && ending && 'result' in ending && !last.scope.failure && !isRefusal(error);
  const isUnknown = isUnanswered || (last && rootOf(last.scope).isInDoubt);
  if (isUnknown) return { error, due: retried };
  const isCommitConflict = ending && 'result' in ending && isConflict(error);
  return {
    error,
    due: undone(attempts),
    mayRetry: !!last?.scope.terms?.hasConflict || !!isCommitConflict,
  };
}

export function tooEarly(cause?: unknown): HookError {
  return new HookError(
    'HOOK_INVALID_ARGUMENT',
    'The driver of createTransactionHook finished before the work did. Return its promise, as in ' +
      '(db, run) => db.transaction(run). A synchronous driver, such as better-sqlite3, cannot be used.',
    { cause },
  );
}
