import type { Failure } from '../../src/shared/outcome';
import { HookError } from '../../src/util/errors';
import { fail, lostError, rootOf, type Callback, type Scope } from './scope';

/** How it went, and the callbacks that are now due. */
export type Ending<Result> = { due: Callback[] } & ({ result: Result } | Failure);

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
  const retried = undone(attempts.slice(0, -1));

  if (last && ending && 'result' in ending && !refusal) {
    const { callbacks } = last.scope;
    if (!isPart)
      return { ...ending, due: [...retried, ...callbacks.filter(({ on }) => on === 'commit')] };
    parent!.callbacks.push(...callbacks);
    return { ...ending, due: retried };
  }

  // When the connection is gone, some drivers reject with the failure of their ROLLBACK.
  const { error } = ending && 'error' in ending ? ending : driversError(refusal);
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
  const isUnanswered =
    !parent && ending && 'result' in ending && causes(error).some(isLostConnection);
  const isUnknown = isUnanswered || (last && rootOf(last.scope).isInDoubt);
  return { error, due: isUnknown ? retried : undone(attempts) };
}

/** The error, and those that it wraps in the ways of the libraries. */
function causes(error: unknown, found: unknown[] = []): unknown[] {
  if (found.includes(error)) return found;
  found.push(error);
  for (const name of ['cause', 'original', 'driverError']) {
    const inner: unknown = Reflect.get(Object(error), name);
    if (inner !== undefined) causes(inner, found);
  }
  return found;
}

/** Whether the database gave one of `codes`, however the library has wrapped its error. */
export function hasCode(error: unknown, ...codes: string[]): boolean {
  const ofPrisma: unknown = Object(error).meta?.driverAdapterError;
  return [...causes(error), ...causes(ofPrisma)].some((cause) =>
    ['code', 'errno', 'originalCode'].some((name) => codes.includes(String(Object(cause)[name]))),
  );
}

/** PostgreSQL's code for a statement that follows a failed one. */
export const IN_FAILED_TRANSACTION = '25P02';
export const MYSQL_DEADLOCK = '1213';

function isLostConnection(error: unknown): boolean {
  const { code, message } = Object(error) as { code?: unknown; message?: unknown };
  const sign =
    /^E(CONNRESET|PIPE|TIMEDOUT) |connection.(terminated|lost|ended|closed)|closed the connection|timeout/i;
  return sign.test(`${String(code)} ${String(message)}`);
}

function driversError(refusal: Failure | undefined): Failure {
  // That is how better-sqlite3 refuses an async function.
  const isEarly =
    !refusal || /cannot return a promise/i.test(String(Object(refusal.error).message));
  return isEarly ? { error: tooEarly(refusal?.error) } : refusal;
}

function tooEarly(cause: unknown): HookError {
  return new HookError(
    'HOOK_INVALID_ARGUMENT',
    'The driver of createTransactionHook finished before the work did. Return its promise, as in ' +
      '(db, run) => db.transaction(run). A synchronous driver, such as better-sqlite3, cannot be used.',
    { cause },
  );
}
