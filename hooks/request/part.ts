import { invalid, isObject } from '../../src/util/checks';
import { createHook, createUpdater } from '../../src/hook/create-hook';
import { shareDefinition } from '../../src/shared/definition';
import type { Hook, SettableUpdater } from '../../src/hook/types';
import { currentRequest, type ServedRequest } from './current';

const LIVE = Symbol.for('hookscope.live');

/**
 * A hook for one part of the request, with the state `{ [part]: value }`. Until it is updated, the
 * value is a getter, because frameworks fill in params and bodies after the context has opened.
 * The third function tells whether that is still so.
 */
export function createPartHook<Part extends string, Value>(
  name: string,
  part: Part,
  read: (request: ServedRequest | undefined) => Value,
  normalize: (given: Value) => Value = (given) => given,
): [Hook<Record<Part, Value>, [], Value>, SettableUpdater<Record<Part, Value>>, () => boolean] {
  type State = Record<Part, Value>;

  // One getter for all requests, so that their states share one shape.
  const accessor = {
    enumerable: true,
    get(this: { [LIVE]?: ServedRequest }): Value {
      return read(this[LIVE]);
    },
    set(this: State, value: Value): void {
      Reflect.deleteProperty(this, LIVE);
      Object.defineProperty(this, part, { value, writable: true });
    },
    configurable: true,
  };
  const data = (): State => {
    const state = Object.defineProperty({}, LIVE, { value: currentRequest(), configurable: true });
    return Object.defineProperty(state, part, accessor) as State;
  };

  const checked = (state: State): State => {
    if (isObject(state) && part in state) return state;
    throw invalid(`The state of ${name}`, `an object like { ${part}: … }`, state);
  };

  const [usePartState, updatePartState] = createHook({ name, key: `hookscope.${part}`, data });
  const use = shareDefinition(usePartState, (): Value => {
    const state = usePartState();
    const request = (state as { [LIVE]?: ServedRequest } | undefined)?.[LIVE];
    if (request !== undefined) return read(request);
    return LIVE in checked(state) ? state[part] : normalize(state[part]);
  });

  const update = createUpdater(usePartState, (state) => updatePartState.set(checked(state)));
  return [use, update, () => LIVE in checked(usePartState())];
}
