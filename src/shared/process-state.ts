import type { Definition } from './definition';
import { newContext, type Context } from './frames';
import { singleton } from './singleton';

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
