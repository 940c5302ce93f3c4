import { increment, readCount, withoutCount } from './counts';
import { monoStore as store } from './mono-store';
import {
  emptyRecord,
  isReserved,
  merge,
  snapshot,
  storedValue,
  type StateInfo,
  type StateUpdate,
} from './snapshots';

/** A snapshot of `MonoContext`. Extend it, and pass your type to `getState` and `setState`. */
export interface MonoContextState extends StateInfo {}

type AnyState = MonoContextState & Record<string, unknown>;

let instance: MonoContext | undefined;

/** Counts and state for the whole process: the same in every context and in every package. */
export class MonoContext {
  /** The version of hookscope. */
  static readonly version: string = '0.2.0';

  /** Adds one to a count and returns it. */
  static count(this: void, key?: string): number {
    return increment(store.counts, key);
  }

  /** Reads a count. */
  static getCount(this: void, key?: string): number {
    return readCount(store.counts, key);
  }

  /** Sets one count back to zero. */
  static resetCount(this: void, key?: string): void {
    store.counts = withoutCount(store.counts, key);
  }

  /** Sets every count back to zero. */
  static resetAllCounts(this: void): void {
    store.counts = { count: 0 };
  }

  /** A snapshot of the stored values, the keyed counts and the two timestamps. */
  static getState<State extends object = AnyState>(this: void): State & MonoContextState {
    return snapshot<State>(store.record, store.counts);
  }

  /** One value of the snapshot. */
  static getStateValue<Value = unknown>(this: void, key: string): Value | undefined {
    const value = storedValue(store.record, key);
    return (value === undefined && isReserved(key) ? MonoContext.getState()[key] : value) as Value;
  }

  /** Merges values into the state and returns the new snapshot. */
  static setState<State extends object = AnyState>(
    this: void,
    update: StateUpdate<NoInfer<State>>,
  ): State & MonoContextState {
    const values = typeof update === 'function' ? update(MonoContext.getState<State>()) : update;
    store.record = merge('MonoContext.setState', store.record, values);
    return MonoContext.getState<State>();
  }

  /** Forgets the stored values, and keeps the counts. */
  static resetState(this: void): void {
    store.record = emptyRecord();
  }

  readonly version = MonoContext.version;
  readonly count = MonoContext.count;
  readonly getCount = MonoContext.getCount;
  readonly resetCount = MonoContext.resetCount;
  readonly resetAllCounts = MonoContext.resetAllCounts;
  readonly getState = MonoContext.getState;
  readonly getStateValue = MonoContext.getStateValue;
  readonly setState = MonoContext.setState;
  readonly resetState = MonoContext.resetState;

  /** Gives the one instance. The statics do the same, so it warns unless `quiet` is true. */
  constructor(quiet = false) {
    if (!quiet) {
      console.warn(
        'new MonoContext() is needless: call its static methods, or pass true to silence this.',
      );
    }
    // eslint-disable-next-line @typescript-eslint/no-this-alias -- the first instance is the singleton
    return (instance ??= this);
  }
}

// Bundlers rename a class that refers to itself.
Object.defineProperty(MonoContext, 'name', { value: 'MonoContext' });

export default MonoContext;
