import { reportError } from '../rules/config';
import { checkUse, createSubject } from '../rules/loss';
import type { Subject } from '../rules/table';
import {
  markClosed,
  nearest,
  newContext,
  storage,
  type Context,
  type Frame,
} from '../shared/frames';
import type { Failure, Outcome } from '../shared/outcome';
import { processState } from '../shared/process-state';
import { aBoolean, checkFunction, checkOptions, isObject } from '../util/checks';
import { runEagerly } from '../util/promises';
import { cleanUp } from './cleanup';
import { outcomeOf } from './outcome';

/** Opens a context. Close it exactly once. */
export function openContext(source?: unknown, parent?: Frame): Context {
  processState.inFlight++;
  const context = newContext('context', parent, source);
  processState.observer?.onOpen(context, openContext);
  return context;
}

/** What `runHookContext` and `createHookContext` take. */
export interface ContextOptions {
  /** Whether hooks read through to the surrounding context. Default: false. */
  inherit?: boolean | undefined;
}

export function checkContextOptions(caller: string, options: ContextOptions): void {
  checkOptions(caller, options, { inherit: aBoolean });
}

const RUN = createSubject('runHookContext with inherit', true);
const CREATE = createSubject('createHookContext with inherit', true);

function openFromHere(
  caller: string,
  subject: Subject,
  options: ContextOptions | undefined,
): Context {
  if (options === undefined) return openContext();
  checkContextOptions(caller, options);
  const parent = options.inherit ? storage.getStore() : undefined;
  // The child is open, and would hide that the states it reads are those of a closed context.
  if (parent) checkUse(subject, parent, parent, 'read');
  return openContext(parent?.source, parent);
}

/** Closes a context at once if nothing waits for its end, and says whether it did. */
export function closeIfIdle(context: Context): boolean {
  if (context.cleanups || context.pending) return false;
  markClosed(context);
  processState.inFlight--;
  return true;
}

/** Awaits the pending work, and runs `onEnd` and the cleanups. Rejects with a cleanup's error. */
async function close(context: Context, outcome: Outcome, onEnd?: () => unknown): Promise<void> {
  while (context.pending?.size) await Promise.all(context.pending);
  // Not after the cleanups: a test that has its response goes on to use the global context.
  processState.inFlight--;
  processState.cleaning = (processState.cleaning ?? 0) + 1;
  context.outcome = outcome;
  try {
    if (onEnd) await storage.run(context, () => runEagerly(onEnd).catch(reportError));
    await cleanUp(context);
  } finally {
    processState.cleaning--;
  }
}

/** Closes a context whose cleanup errors have no caller to reach. */
export function closeAndReport(
  context: Context,
  outcome: Outcome,
  onEnd?: () => unknown,
): Promise<void> {
  return close(context, outcome, onEnd).catch((error: unknown) =>
    storage.run(context, reportError, error),
  );
}

/**
 * Calls `fn` at once in a fresh context, and settles when it and its cleanups have finished.
 * With `inherit`, hooks read through to the surrounding context.
 *
 * @example
 * await runHookContext(() => sendReminders());
 */
export function runHookContext<Result>(
  fn: () => Result,
  options?: { inherit?: boolean | undefined },
): Promise<Awaited<Result>> {
  try {
    checkFunction('The first argument of runHookContext', fn);
    return runAndClose(openFromHere('runHookContext', RUN, options), fn);
  } catch (error) {
    return Promise.reject(error);
  }
}

/** Runs `fn` in an open context and then closes it. A cleanup's error never hides that of `fn`. */
export function runAndClose<Result>(context: Context, fn: () => Result): Promise<Awaited<Result>> {
  return storage.run(context, runEagerly<Result>, fn).then(
    (result) =>
      closeIfIdle(context)
        ? result
        : close(context, outcomeOf(context, undefined)).then(() => result),
    async (error: unknown) => {
      await closeAndReport(context, outcomeOf(context, { error }));
      throw error;
    },
  );
}

/** The same for a job, which a cleanup's error must not fail. */
export async function runAndReport<Result>(
  context: Context,
  fn: () => Result,
  onEnd: (() => unknown) | undefined,
): Promise<Awaited<Result>> {
  let failure: Failure | undefined;
  try {
    return await storage.run(context, runEagerly<Result>, fn);
  } catch (error) {
    failure = { error };
    throw error;
  } finally {
    await closeAndReport(context, outcomeOf(context, failure), onEnd);
  }
}

/** A context whose lifetime is in your hands. */
export interface HookContext extends AsyncDisposable {
  /** Calls `fn` in the context and returns what it returns. May be called any number of times. */
  run<Result>(fn: () => Result): Result;
  /** Awaits the work given to `waitUntil` and runs the cleanups. Later calls give the same promise. */
  close(): Promise<void>;
}

/**
 * Opens a context that you enter with `run` and must end with `close`, as an adapter does.
 * With `inherit`, hooks read through to the context in which it was made.
 */
export function createHookContext(
  options: { inherit?: boolean | undefined } | undefined,
): HookContext;
/** Opens a fresh context that you enter with `run` and must end with `close`. */
export function createHookContext(): HookContext;
export function createHookContext(options?: unknown, index?: unknown): HookContext {
  // Compat 1fcd27c: as a callback it is passed anything, and by `map` an item and its index.
  const isGiven = index === undefined && (isObject(options) || options === true);
  const context = openFromHere(
    'createHookContext',
    CREATE,
    isGiven ? (options as ContextOptions) : undefined,
  );
  let failure: Failure | undefined;
  let closing: Promise<void> | undefined;
  const closeOnce = (): Promise<void> => {
    if (closing) return closing;
    // Assigned before any cleanup runs, because a cleanup may call close() again.
    let resolve!: (result: Promise<void> | undefined) => void;
    closing = new Promise((given) => (resolve = given));
    resolve(closeIfIdle(context) ? undefined : close(context, outcomeOf(context, failure)));
    return closing;
  };
  return {
    run(fn) {
      checkFunction('The argument of run', fn);
      try {
        return storage.run(context, fn);
      } catch (error) {
        failure ??= { error };
        throw error;
      }
    },
    close: closeOnce,
    [Symbol.asyncDispose]: closeOnce,
  };
}

/** Whether a context other than the global one is active. */
export function hasHookContext(): boolean {
  return nearest('context', storage.getStore()) !== undefined;
}
