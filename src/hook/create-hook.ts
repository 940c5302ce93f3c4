import { aBoolean, aFunction, aName, checkOptions, oneOf } from '../util/checks';
import { checkCopies } from '../rules/copies';
import { enterCall, leaveCall } from '../rules/cycles';
import { define, type Definition } from '../shared/definition';
import { storage, type Context } from '../shared/frames';
import { exposeSlots } from './open-slots';
import { readState, writeState } from './state';
import type { AnyExecute, Hook, HookOptions, HookPair, SettableUpdater } from './types';
import { positionOf } from '../shared/slots';

/**
 * Defines a piece of state that each context has its own copy of.
 *
 * @example
 * const [useVisits, updateVisits] = createHook({
 *   data: () => ({ total: 0 }),
 *   execute: (state, by = 1) => (state.total += by),
 * });
 */
export function createHook<State, Execute extends AnyExecute<State>>(
  // When `data` is a method, TypeScript 5 needs the last part, and no default for `Execute`.
  options: HookOptions<State, Execute> & { data: () => State; execute: Execute } & {
    execute: AnyExecute<State>;
  },
): HookPair<State, Execute>;
/** Defines a hook by a type argument, which keeps the arguments of `execute` from being inferred. */
export function createHook<State>(
  options: HookOptions<State> & { data: () => State; execute: AnyExecute<State, State> },
): [Hook<State, unknown[]>, SettableUpdater<State>];
/** Defines a hook that returns its state. */
export function createHook<
  State,
  Execute extends AnyExecute<State> | undefined = AnyExecute<State, State>,
>(options: HookOptions<State, Execute> & { data: () => State }): HookPair<State, Execute>;
/** Defines a hook by a type argument. To have its result inferred, annotate `data` instead. */
export function createHook<State>(
  options: HookOptions<State> & { data: () => State; execute: AnyExecute<State> },
): [Hook<State, unknown[], unknown>, SettableUpdater<State>];
/** Defines a hook with no `data`: its state is `undefined` until it is updated. */
export function createHook<
  State = unknown,
  Execute extends AnyExecute<State | undefined> | undefined = AnyExecute<
    State | undefined,
    State | undefined
  >,
>(options: HookOptions<State | undefined, Execute>): HookPair<State | undefined, Execute>;
export function createHook(options: HookOptions<unknown>): [unknown, SettableUpdater<unknown>] {
  const hook = toDefinition(options);
  const { execute } = options;

  const read = hook.dispose ? (): unknown => readState(hook, storage.getStore()) : reader(hook);

  const run = (...args: never[]): unknown => {
    const state = read();
    enterCall(hook);
    try {
      return execute!(state, ...args);
    } finally {
      leaveCall();
    }
  };

  const set = (state: unknown): void => writeState(hook, storage.getStore(), state, false);
  const setDerived = (state: unknown): void => writeState(hook, storage.getStore(), state, true);
  return [define(execute ? run : read, hook), createUpdater(read, set, setDerived)];
}

/** The `updateX` for a state that `read` gives and `set` stores. */
export function createUpdater<State>(
  read: () => State,
  set: (state: State) => void,
  setDerived = set,
): SettableUpdater<State> {
  const update = (next: unknown): void =>
    typeof next === 'function' ? setDerived(next(read())) : set(next as State);
  return Object.assign(update, { set });
}

/** Reads a state that cannot expire. If an open context has it and is the current frame, no rule applies. */
function reader(hook: Definition): () => unknown {
  // Local constants, which the compiler folds into the caller. Bundled imports are variables.
  const [frames, key] = [storage, hook.key];
  let position = 0;

  const search = (frame: Context | undefined): unknown => {
    const found = exposeSlots(frame) ? positionOf(frame, key) : -1;
    return found < 0 ? readState(hook, frame) : frame!.slots![(position = found)]!.state;
  };
  return () => {
    const frame = frames.getStore() as Context | undefined;
    const slot = frame?.openSlots?.[position];
    return slot !== undefined && slot.key === key ? slot.state : search(frame);
  };
}

function toDefinition(options: HookOptions<unknown>): Definition {
  const named = typeof options === 'object' && typeof options?.name === 'string';
  const caller = named ? `createHook (${options.name})` : 'createHook';
  checkOptions(caller, options, {
    data: ['a function that returns the state, like () => ({ total: 0 })', aFunction[1]],
    execute: aFunction,
    dispose: aFunction,
    name: aName,
    key: aName,
    scope: oneOf('context', 'process'),
    sensitive: aBoolean,
  });
  const { key, data, dispose, scope = 'context', sensitive = false } = options;
  const name = options.name ?? key ?? 'an unnamed hook';
  if (named && !key) checkCopies(name);
  const symbol = key ? Symbol.for(`hookscope.hook.${key}`) : Symbol(name);
  return { name, key: symbol, data, dispose, scope, sensitive, role: undefined, isSync: undefined };
}
