import type { Stateful } from '../shared/definition';

// `execute` is inferred as a whole, because only then does `by = 1` make `by` a number.
export type AnyExecute<State, Result = unknown> = (state: State, ...args: never[]) => Result;

export type HookPair<State, Execute> = Execute extends (
  state: never,
  ...args: infer Args
) => infer Result
  ? [Hook<State, [Args[number]] extends [never] ? [] : Args, Result>, SettableUpdater<State>]
  : [Hook<State>, SettableUpdater<State>];

/** What `createHook` takes. */
export interface HookOptions<
  State,
  Execute extends AnyExecute<State> | undefined = AnyExecute<State>,
> {
  /** Shown in errors and warnings. */
  name?: string | undefined;
  /** Hooks with the same key share their state, also across copies of a package. */
  key?: string | undefined;
  /** Makes the state, once per context, on first use. */
  data?: (() => State) | undefined;
  /** Runs on every call. Without it, the hook returns its state. */
  execute?: Execute | undefined;
  /** Cleans up what `data` made, when the context closes. */
  dispose?: ((state: Awaited<State>) => unknown) | undefined;
  /** `'process'` gives the hook one state for the whole process. */
  scope?: 'context' | 'process' | undefined;
  /** Throw rather than use the global context while a request or job is in flight. */
  sensitive?: boolean | undefined;
}

/** The `useX` of a hook. */
export type Hook<State, Args extends unknown[] = [], Result = State> = ((...args: Args) => Result) &
  Stateful<State>;

/** The `updateX` of a hook: takes the next state, or a function that derives it. */
export type HookUpdater<State> = (
  // eslint-disable-next-line @typescript-eslint/no-unsafe-function-type -- classes are meant too
  next: Exclude<State, Function> | ((current: State) => State),
) => void;

/** A `HookUpdater` with `set`, which stores any value as it is, a function too, and runs no `data`. */
export type SettableUpdater<State> = HookUpdater<State> & { set: (state: State) => void };
