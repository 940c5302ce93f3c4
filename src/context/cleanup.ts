import { reportError } from '../rules/config';
import { runningData } from '../rules/cycles';
import { createSubject, fallBack, globalContext, loudError } from '../rules/loss';
import {
  markClosed,
  nearest,
  storage,
  type Cleanup,
  type Context,
  type Frame,
} from '../shared/frames';
import { processState } from '../shared/process-state';
import { checkFunction, invalid, isThenable } from '../util/checks';
import type { HookError } from '../util/errors';
import { runEagerly } from '../util/promises';

/**
 * Runs `cleanup` when the current context closes. Cleanups run last in, first out, one at a time.
 *
 * @example
 * onCleanup(() => file.close());
 */
export function onCleanup(cleanup: () => unknown): void {
  checkFunction('The argument of onCleanup', cleanup);
  const frame = storage.getStore();
  const context = lifetimeOf('onCleanup', frame);
  if (!context.closed) return addCleanup(context, cleanup, frame);
  // Too late to wait: release the resource, and stop the caller from using it.
  runEagerly(cleanup).catch(reportError);
  throw closedError('onCleanup', context);
}

/**
 * Keeps the current context open until `work` settles. A rejection goes to `onError`.
 *
 * @example
 * waitUntil(sendReceipt(order));
 */
export function waitUntil(work: PromiseLike<unknown>): void {
  if (!isThenable(work))
    throw invalid('The argument of waitUntil', 'a promise, as in waitUntil(sendMail())', work);
  const context = lifetimeOf('waitUntil', storage.getStore());
  keepOpen(context, work);
  if (context.closed) throw closedError('waitUntil', context);
}

export function keepOpen(context: Context, work: PromiseLike<unknown>): void {
  const pending = (context.pending ??= new Set());
  const settled: Promise<unknown> = runEagerly(() => work)
    .catch(reportError)
    .then(() => pending.delete(settled));
  pending.add(settled);
}

function lifetimeOf(name: string, frame: Frame | undefined): Context {
  const context = nearest('context', frame);
  if (context) return context;
  if (runningData(frame)?.making?.scope === 'process') return globalContext(frame);
  return fallBack(createSubject(name), frame, 'update');
}

export function addCleanup(context: Context, cleanup: Cleanup, frame: Frame | undefined): void {
  const cleanups = (context.cleanups ??= []);
  // What an async `data` acquires after an await must still outlive the hook that needs it.
  let position = cleanups.length;
  for (let data = runningData(frame); data !== undefined; data = data.dependent) {
    const index = data.cleanup ? cleanups.indexOf(data.cleanup) : -1;
    if (index >= 0 && index < position) position = index;
  }
  cleanups.splice(position, 0, cleanup);
}

/** Runs the cleanups, each after any pending work. Rejects with the first failure, if any. */
export async function cleanUp(context: Context): Promise<void> {
  const failures: unknown[] = [];
  for (;;) {
    while (context.pending?.size) await Promise.all(context.pending);
    const cleanup = context.cleanups?.pop();
    if (!cleanup) break;
    await storage.run(context, runEagerly, cleanup).catch((error: unknown) => {
      if (failures.push(error) > 1) storage.run(context, reportError, error);
    });
  }
  markClosed(context);
  if (failures.length > 0) throw failures[0];
}

export function closedError(name: string, context: Context): HookError {
  processState.observer?.onUse(createSubject(name), context, true, closedError);
  return loudError(
    'HOOK_CONTEXT_CLOSED',
    name,
    `${name} was used after its context had been cleaned up. ` +
      'Await the work, or pass its promise to waitUntil() before the context closes. If a shared ' +
      "pool or queue ran another request's callback here, wrap it in bindCallbacks(pool).",
  );
}
