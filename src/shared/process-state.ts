import type { AnyFunction } from '../util/methods';
import type { Definition } from './definition';
import { newContext, type Context } from './frames';
import { singleton } from './singleton';

/** Hears of each new context and of each use of a per-context hook, while `checkIsolation` runs. */
export interface Observer {
  onOpen(context: Context, below: AnyFunction): void;
  /** `isLost` if the context has closed, or if there is none although the hook needs one. */
  onUse(
    hook: Pick<Definition, 'name' | 'sensitive' | 'role'>,
    context: Context | undefined,
    isLost: boolean,
    below: AnyFunction,
  ): void;
  /** Set during the library's own uses. */
  isPaused: boolean;
}

/** The process-wide state of the core, the same for every copy of the package. */
interface ProcessState {
  /** Holds the states of hooks used outside any context, and of process-scoped hooks. */
  global: Context;
  /** How many contexts are open, and not yet cleaning up. */
  inFlight: number;
  /** Until this time, requests that have neither a context nor a mark may be in flight. */
  unmarkedUntil?: number;
  /** How many are cleaning up. */
  cleaning?: number;
  fallback: 'warn' | 'allow' | 'throw';
  strict?: boolean;
  /** Whether an adapter has served a request or a job. */
  hasServed?: boolean;
  /** Whether `resetGlobalContext` has been called, as unit tests do. */
  wasReset?: boolean;
  observer?: Observer | undefined;
  onError: ((error: unknown) => unknown) | undefined;
  /** The hooks, and the places in the application's code, that have had their warning. */
  readonly warned: Set<symbol | string>;
  readonly mocks: Map<symbol, () => unknown>;
  /** The hooks whose `data` or `execute` is on the call stack. */
  readonly calls: Definition[];
}

export const processState = singleton<ProcessState>('realm', () => ({
  global: newContext('global'),
  inFlight: 0,
  fallback: 'warn',
  onError: undefined,
  warned: new Set(),
  mocks: new Map(),
  calls: [],
}));

/** Runs the library's own use of hooks, which says nothing about the application. */
export function runUnobserved<Result>(fn: () => Result): Result {
  const { observer } = processState;
  if (!observer || observer.isPaused) return fn();
  observer.isPaused = true;
  try {
    return fn();
  } finally {
    observer.isPaused = false;
  }
}
