// What adapters do with a lifecycle beyond its methods. These are functions, because the lifecycle
// may be that of an older copy of the package.

import { runWithin, storage } from '../../src/shared/frames';
import type { Lifecycle } from './lifecycle';

/** Records an error that a step of the request has thrown or passed on. */
export function recordError(lifecycle: Lifecycle, error: unknown): void {
  if (lifecycle.isAbort(error)) return;
  lifecycle.failure ??= { error, afterLeaving: lifecycle.outcome === 'abandoned' };
}

/** Calls `fn` when the response is over. */
export function afterResponse(lifecycle: Lifecycle, fn: () => void): void {
  if (lifecycle.outcome) return fn();
  const earlier = lifecycle.onOutcome;
  lifecycle.onOutcome = earlier ? () => (earlier(), fn()) : fn;
}

/**
 * The `next` or `done` to give the running step. Whoever calls it, the request goes on in this
 * step's frame, or under an override that the step has put on that.
 */
export function bindNext<Args extends unknown[]>(
  next: (...args: Args) => unknown,
): (...args: Args) => unknown {
  const frame = storage.getStore()!;
  return (...args) => runWithin(frame, () => next(...args));
}

/** Calls a step, and records what it throws. */
export function recordThrown<Result>(lifecycle: Lifecycle, step: () => Result): Result {
  try {
    return step();
  } catch (error) {
    recordError(lifecycle, error);
    throw error;
  }
}
