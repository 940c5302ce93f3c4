import { checkFunction } from '../util/checks';
import { definitionOf, type Stateful } from '../shared/definition';
import { newFrame, storage } from '../shared/frames';
import { setSlot } from '../shared/slots';

/**
 * Gives one hook another state for `fn` and all that it starts. Returns what `fn` returns.
 *
 * @example
 * await withHook(useTenant, 'acme', () => listOrders());
 */
export function withHook<State, Result>(
  hook: Stateful<State>,
  state: NoInfer<State>,
  fn: () => Result,
): Result {
  checkFunction('The third argument of withHook', fn);
  return override(hook, state, fn);
}

/** `withHook`, for a state that may come to an end. */
export function override<State, Result>(
  hook: Stateful<State>,
  state: NoInfer<State>,
  fn: () => Result,
  isOver?: () => boolean,
): Result {
  const frame = newFrame('override', storage.getStore());
  setSlot(frame, definitionOf(hook, 'withHook').key, state);
  if (isOver) frame.isOver = isOver;
  (frame.source as { onOverride?: () => void } | undefined)?.onOverride?.();
  return storage.run(frame, fn);
}
