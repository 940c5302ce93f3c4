// What adapters do with a lifecycle beyond its methods.
// Compat 47c21bb: they are functions, because a request may have the lifecycle of that copy.

import { runWithin, storage } from '../../src/shared/frames';
import type { Method } from '../../src/util/methods';
import { nextTurn } from '../../src/util/timers';
import type { Lifecycle, ResponseEnd } from './lifecycle';

/** How the response ended, once it has. */
export function responseEndOf(lifecycle: Lifecycle): ResponseEnd | undefined {
  return lifecycle.outcome;
}

/** Calls `fn` when the response is over. */
export function afterResponse(lifecycle: Lifecycle, fn: () => unknown): void {
  const earlier = lifecycle.onOutcome;
  const onOutcome = (): void => {
    earlier?.();
    fn();
  };
  if (lifecycle.outcome) fn();
  else lifecycle.onOutcome = onOutcome;
}

/** Holds the context open until `work` has settled. */
export function holdUntil(lifecycle: Lifecycle, work: Promise<unknown>): void {
  void lifecycle.hold(work);
}

/** Holds it open for the events that are under way. */
export function holdForTurn(lifecycle: Lifecycle): void {
  holdUntil(lifecycle, nextTurn());
}

/** Holds it open until the function that this returns is called. */
export function holdUntilCalled(lifecycle: Lifecycle): () => void {
  let release!: () => void;
  holdUntil(lifecycle, new Promise<void>((resolve) => (release = resolve)));
  return release;
}

/**
 * The `next` or `done` to give the running step. Whoever calls it, the request goes on in this
 * step's frame, or under an override that the step has put on that.
 */
export function bindNext(next: Method): Method {
  const frame = storage.getStore()!;
  return (...args) => runWithin(frame, () => next(...args));
}
