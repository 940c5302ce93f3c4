import { start } from '../../src/cleanup';
import { HookError } from '../../src/errors';

/** A stretch of code and the database handle that it uses. */
export interface Scope<Tx> {
  readonly tx: Tx;
  /** The scope whose transaction this one is a savepoint of. */
  readonly parent: Scope<Tx> | undefined;
  readonly afterCommit: (() => unknown)[];
  ended: boolean;
  /** Settles when the savepoints started so far have ended. Never rejects. */
  savepoints: Promise<unknown>;
}

export function newScope<Tx>(tx: Tx, parent?: Scope<Tx>): Scope<Tx> {
  return { tx, parent, afterCommit: [], ended: false, savepoints: Promise.resolve() };
}

export function hasEnded(scope: Scope<unknown> | undefined): boolean {
  return scope !== undefined && (scope.ended || hasEnded(scope.parent));
}

export function checkOpen(caller: string, scope: Scope<unknown>): void {
  if (hasEnded(scope)) throw endedError(caller);
}

export function endedError(subject: string): HookError {
  return new HookError(
    'HOOK_TRANSACTION_ENDED',
    `${subject} was used after its transaction had ended. Await the work inside withTransaction, ` +
      "move it to afterCommit(fn), or give it propagation 'new' or 'none'.",
  );
}

/** Savepoints on one connection nest and cannot overlap, so siblings take turns. */
export function inTurn<Result>(
  parent: Scope<unknown>,
  savepoint: () => Result,
): Promise<Awaited<Result>> {
  const turn = parent.savepoints.then(() => {
    checkOpen('A savepoint', parent);
    return start(savepoint);
  });
  parent.savepoints = turn.catch(() => {});
  return turn as Promise<Awaited<Result>>;
}

/** Runs the body of a scope. When it settles, the driver is free to commit or roll back. */
export async function runScope<Result>(
  scope: Scope<unknown>,
  body: () => Promise<Result>,
): Promise<Result> {
  try {
    return await body();
  } catch (error) {
    scope.ended = true;
    throw error;
  } finally {
    // A savepoint that nobody awaited must not be committed by half, or outlive the connection.
    for (let last; last !== scope.savepoints;) await (last = scope.savepoints);
    scope.ended = true;
  }
}
