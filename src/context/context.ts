import { reportError } from '../rules/config';
import { checkUse, createSubject } from '../rules/loss';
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
import { aBoolean, checkFunction, checkOptions } from '../util/checks';
import { runEagerly } from '../util/promises';
import { cleanUp } from './cleanup';
import { outcomeOf } from './outcome';

const INHERITING = createSubject('runHookContext with inherit', true);

/** Opens a context. Close it exactly once. */
export function openContext(source?: unknown, parent?: Frame): Context {
  processState.inFlight++;
  return newContext('context', parent, source);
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
  const parent = options?.inherit ? storage.getStore() : undefined;
  try {
    checkFunction('The first argument of runHookContext', fn);
    if (options !== undefined) checkOptions('runHookContext', options, { inherit: aBoolean });
    // The child is open, and would hide that the states it reads are those of a closed context.
    if (parent) checkUse(INHERITING, parent, parent, 'read');
  } catch (error) {
    return Promise.reject(error);
  }
  return runAndClose(openContext(parent?.source, parent), fn);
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

/** Opens a context that you enter with `run` and must end with `close`, as an adapter does. */
export function createHookContext(): HookContext {
  const context = openContext();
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
