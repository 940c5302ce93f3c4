import { aBoolean, aFunction, aName, checkOptions, oneOf } from './checks';
import { enterCall, leaveCall } from './cycles';
import { define, type Definition, type Stateful } from './definition';
import { storage, type Frame } from './frames';
import { readState, writeState } from './hook-state';
import { positionOf } from './slots';

// `execute` is inferred as a whole, because only then does `by = 1` make `by` a number.
type AnyExecute<State, Result = unknown> = (state: State, ...args: never[]) => Result;

type HookPair<State, Execute> = Execute extends (state: never, ...args: infer Args) => infer Result
  ? [Hook<State, [Args[number]] extends [never] ? [] : Args, Result>, HookUpdater<State>]
  : never;

/** What `createHook` takes. */
export interface HookOptions<State, Execute extends AnyExecute<State> = AnyExecute<State>> {
  /** Shown in errors and warnings. */
  name?: string;
  /** Hooks with the same key share their state, also across copies of a package. */
  key?: string;
  /** Makes the state, once per context, on first use. */
  data?: () => State;
  /** Runs on every call. Without it, the hook returns its state. */
  execute?: Execute;
  /** Cleans up what `data` made, when the context closes. */
  dispose?: (state: Awaited<State>) => unknown;
  /** `'process'` gives the hook one state for the whole process. */
  scope?: 'context' | 'process';
  /** Throw rather than use the global context while a request or job is in flight. */
  sensitive?: boolean;
}

/** The `useX` of a hook. */
export type Hook<State, Args extends unknown[] = [], Result = State> = ((...args: Args) => Result) &
  Stateful<State>;

/** The `updateX` of a hook: takes the next state, or a function that derives it. */
export type HookUpdater<State> = (
  // eslint-disable-next-line @typescript-eslint/no-unsafe-function-type -- classes are meant too
  next: Exclude<State, Function> | ((current: State) => State),
) => void;

/**
 * Defines a piece of state that each context has its own copy of.
 *
 * @example
 * const [useVisits, updateVisits] = createHook({
 *   data: () => ({ total: 0 }),
 *   execute: (state, by = 1) => (state.total += by),
 * });
 */
export function createHook<State, Execute extends AnyExecute<State> = AnyExecute<State, State>>(
  options: HookOptions<State, Execute> & { data: () => State },
): HookPair<State, Execute>;
/** Defines a hook with no `data`: its state is `undefined` until it is updated. */
export function createHook<
  State = unknown,
  Execute extends AnyExecute<State | undefined> = AnyExecute<State | undefined, State | undefined>,
>(options: HookOptions<State | undefined, Execute>): HookPair<State | undefined, Execute>;
export function createHook(options: HookOptions<unknown>): [unknown, HookUpdater<unknown>] {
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

  const update = (next: unknown): void => {
    const state: unknown = typeof next === 'function' ? next(read()) : next;
    writeState(hook, storage.getStore(), state);
  };

  return [define(execute ? run : read, hook), update];
}

/** Reads a state that cannot expire. If the current frame has it, none of the rules apply. */
function reader(hook: Definition): () => unknown {
  // Local constants, which the compiler folds into the caller. Bundled imports are variables.
  const [frames, key] = [storage, hook.key];
  let position = 0;

  const search = (frame: Frame | undefined): unknown => {
    const found = frame === undefined ? -1 : positionOf(frame, key);
    return found < 0 ? readState(hook, frame) : frame!.slots![(position = found)]!.state;
  };
  return () => {
    const frame = frames.getStore();
    const slot = frame?.slots?.[position];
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
  const symbol = key ? Symbol.for(`hookscope.hook.${key}`) : Symbol(name);
  return { name, key: symbol, data, dispose, scope, sensitive };
}
