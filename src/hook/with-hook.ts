import { followLazy } from '../binding/lazy';
import { watchForGenerators } from '../rules/generators';
import { definitionOf, type Stateful } from '../shared/definition';
import { newFrame, storage } from '../shared/frames';
import type { Slot } from '../shared/slots';
import { checkFunction } from '../util/checks';

/**
 * Gives one hook another state for `fn` and all that it starts. Returns what `fn` returns. A lazy
 * query or a generator has that state whenever it runs.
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
  const definition = definitionOf(hook, 'withHook');
  const slots = [{ key: definition.key, state }];
  const result = followLazy(runWithSlots(slots, fn), (step) => runWithSlots(slots, step));
  return watchForGenerators(definition, result);
}

/** Overrides a hook for `fn` alone, with a state that may come to an end. */
export function override<State, Result>(
  hook: Stateful<State>,
  state: NoInfer<State>,
  fn: () => Result,
  isOver?: () => boolean,
): Result {
  return runWithSlots([{ key: definitionOf(hook).key, state }], fn, isOver);
}

function runWithSlots<Result>(slots: Slot[], fn: () => Result, isOver?: () => boolean): Result {
  const frame = newFrame('override', storage.getStore());
  frame.slots = slots;
  if (isOver) frame.isOver = isOver;
  (frame.source as { onOverride?: () => void } | undefined)?.onOverride?.();
  return storage.run(frame, fn);
}
