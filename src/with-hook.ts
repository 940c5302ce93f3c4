import { checkFunction } from './checks';
import { definitionOf, type Stateful } from './definition';
import { newFrame, storage } from './frames';
import { setSlot } from './slots';

/** Gives one hook another state for `fn` and all that it starts. Returns what `fn` returns. */
export function withHook<State, Result>(
  hook: Stateful<State>,
  state: NoInfer<State>,
  fn: () => Result,
): Result {
  const { key } = definitionOf(hook, 'withHook');
  checkFunction('The third argument of withHook', fn);
  const frame = newFrame('override', storage.getStore());
  setSlot(frame, key, state);
  return storage.run(frame, fn);
}
