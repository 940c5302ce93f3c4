import { aBoolean, checkFunction, checkOptions } from './checks';
import { drain, start } from './cleanup';
import { reportError } from './config';
import { checkUse, subject } from './fallback';
import { nearest, newContext, storage, type Context, type Frame } from './frames';
import { processState } from './process-state';

const INHERITING = subject('runHookContext with inherit', true);

/** Opens a context. Close it exactly once. */
export function openContext(source?: unknown, parent?: Frame): Context {
  processState.inFlight++;
  return newContext('context', parent, source);
}

/** Closes a context. With nothing to wait for, it does so at once and makes no promise. */
function closeContext(context: Context): Promise<void> | undefined {
  if (context.cleanups || context.pending) return drain(context, land);
  context.closed = true;
  land();
  return undefined;
}

/** Closes a context whose cleanup errors have no caller to reach. */
export function closeAndReport(context: Context): Promise<void> | undefined {
  return closeContext(context)?.catch((error: unknown) => storage.run(context, reportError, error));
}

// Not after the cleanups: a test that has its response goes on to use the global context.
function land(): void {
  processState.inFlight--;
}

/**
 * Calls `fn` at once in a fresh context, and settles when it and its cleanups have finished.
 * With `inherit`, hooks read through to the surrounding context.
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
  return storage.run(context, start<Result>, fn).then(
    (result) => closeContext(context)?.then(() => result) ?? result,
    async (error: unknown) => {
      await closeAndReport(context);
      throw error;
    },
  );
}

/** A context whose lifetime is in your hands. */
export interface HookContext extends AsyncDisposable {
  /** Calls `fn` in the context and returns what it returns. May be called any number of times. */
  run<Result>(fn: () => Result): Result;
  /** Awaits the work given to `waitUntil` and runs the cleanups. Later calls give the same promise. */
  close(): Promise<void>;
}

/** Opens a context that you enter with `run` and must end with `close`: the stuff of adapters. */
export function createHookContext(): HookContext {
  const context = openContext();
  let closing: Promise<void> | undefined;
  const close = (): Promise<void> => {
    if (closing) return closing;
    // Assigned before any cleanup runs, because a cleanup may call close() again.
    let settle!: (result: Promise<void> | undefined) => void;
    closing = new Promise((resolve) => (settle = resolve));
    settle(closeContext(context));
    return closing;
  };
  return {
    run(fn) {
      checkFunction('The argument of run', fn);
      return storage.run(context, fn);
    },
    close,
    [Symbol.asyncDispose]: close,
  };
}

/** Whether a context other than the global one is active. */
export function hasHookContext(): boolean {
  return nearest('context', storage.getStore()) !== undefined;
}
