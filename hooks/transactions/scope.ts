import type { Frame } from '../../src/shared/frames';
import { HookError } from '../../src/util/errors';
import { runEagerly } from '../../src/util/promises';

/** A function given to `afterCommit` or `afterRollback`, and where that was called. */
export interface Callback {
  readonly on: 'commit' | 'rollback';
  readonly fn: () => unknown;
  readonly frame: Frame | undefined;
}

export type SettingValues = ReadonlyMap<string, string | null>;

/** What the savepoints of a transaction share with it. In a test, each stand-in for one has its own. */
export interface Terms {
  readonly values?: SettingValues | undefined;
  /** Throws if the running code has other `values`. */
  readonly checkValues?: (() => void) | undefined;
  /** Whether a statement has met a serialization failure or a deadlock. */
  hasConflict?: boolean;
}

/** One open transaction or savepoint. */
export interface Scope<Tx> {
  readonly tx: Tx;
  /** The scope whose transaction this one is a savepoint of. */
  readonly parent: Scope<Tx> | undefined;
  /** What its transaction was started with. */
  readonly options: unknown;
  /** Compat 1fcd27c: its test transaction has none. */
  readonly terms: Terms | undefined;
  readonly callbacks: Callback[];
  ended: boolean;
  /** On the outermost scope: why the transaction can no longer commit. */
  failure?: HookError;
  /** On the outermost scope: whether it has ended in a way that may have saved its work. */
  isInDoubt?: boolean;
  /** Settles when the savepoints started so far have ended. Never rejects. */
  savepoints: Promise<unknown>;
  /** The savepoint that the database has open in this scope. */
  open?: OpenSavepoint<Tx> | undefined;
}

export interface OpenSavepoint<Tx> {
  scope?: Scope<Tx>;
  /** Whether code outside it has used the connection meanwhile. */
  overlapped: boolean;
}

const NO_SAVEPOINTS = Promise.resolve();

export function newScope<Tx>(
  tx: Tx,
  parent: Scope<Tx> | undefined,
  { options, terms }: Pick<Scope<Tx>, 'options' | 'terms'>,
): Scope<Tx> {
  return { tx, parent, options, terms, callbacks: [], ended: false, savepoints: NO_SAVEPOINTS };
}

export function rootOf<Tx>(scope: Scope<Tx>): Scope<Tx> {
  return scope.parent ? rootOf(scope.parent) : scope;
}

export function hasEnded(scope: Scope<unknown> | undefined): boolean {
  return scope !== undefined && (scope.ended || hasEnded(scope.parent));
}

export function checkOpen(caller: string, scope: Scope<unknown>): void {
  if (hasEnded(scope)) throw endedError(caller);
  const { failure } = rootOf(scope);
  if (failure) throw failure;
}

/** Notes that the code of `scope` uses the connection, which puts its work in any open savepoint. */
export function noteUse(scope: Scope<unknown>): void {
  for (let open = scope.open; open; open = open.scope?.open) open.overlapped = true;
}

/** Refuses all later work of the transaction, and its commit. */
export function fail(scope: Scope<unknown>, failure: HookError): void {
  rootOf(scope).failure ??= failure;
}

export function endedError(subject: string): HookError {
  return new HookError(
    'HOOK_TRANSACTION_ENDED',
    `${subject} was used after its transaction had ended. Await the work inside withTransaction, ` +
      "move it to afterCommit(fn), or give it propagation 'new' or 'none'.",
  );
}

export function lostError(cause: unknown): HookError {
  return new HookError(
    'HOOK_TRANSACTION_ABORTED',
    'The database has given up the whole transaction, as after a deadlock or a lost connection, ' +
      'so none of its work is saved. Let the error through, and run the transaction again.',
    { cause },
  );
}

/** Savepoints on one connection nest and cannot overlap, so siblings take turns. */
export function inTurn<Result>(
  parent: Scope<unknown>,
  savepoint: () => Result,
): Promise<Awaited<Result>> {
  const turn = parent.savepoints.then(() => {
    checkOpen('A savepoint', parent);
    return runEagerly(savepoint);
  });
  parent.savepoints = turn.catch(() => {});
  return turn as Promise<Awaited<Result>>;
}

/** A savepoint that nobody awaited must not be committed by half, or outlive the connection. */
export async function awaitSavepoints(scope: Scope<unknown>): Promise<void> {
  for (let last; last !== scope.savepoints;) await (last = scope.savepoints);
}

export function hasHadSavepoints(scope: Scope<unknown>): boolean {
  return scope.savepoints !== NO_SAVEPOINTS;
}
