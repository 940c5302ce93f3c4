import { invalid, isObject, isThenable } from '../../src/util/checks';
import { singleton } from '../../src/shared/singleton';
import type { Counts } from './counts';

/** What every snapshot has beside the stored values. */
export interface StateInfo {
  /** The keyed counts. */
  counts: Record<string, number>;
  stateCreatedAt: Date;
  /** When a value was last stored. */
  stateUpdatedAt: Date;
}

// An untyped state takes any object: a `Record` would refuse one that an interface describes.
type Values<State> = string extends keyof State ? object : Partial<State>;

/** The values to store, or a function from the current snapshot to them. */
export type StateUpdate<State, Declared = unknown> =
  | Values<State>
  // The second half adds no value. It keeps a literal from widening while `State` is inferred.
  | ((current: State & StateInfo) => Values<State> | (Values<State> & Partial<Declared>));

/** The stored values and their times. Never changed in place: an update makes a new one. */
export interface StateRecord {
  readonly values: object;
  readonly createdAt: number;
  readonly updatedAt: number;
}

const RESERVED = ['counts', 'stateCreatedAt', 'stateUpdatedAt'] as const;

// A private field on a reserved value that a snapshot has handed out says what it was then, so that
// to spread it back gives no warning. Unlike a WeakMap entry, it costs next to nothing.
const HandedOut = singleton('snapshots.handedOut', () => {
  class Host {
    constructor(value: object) {
      return value;
    }
  }
  return class extends Host {
    readonly #was: unknown;
    constructor(value: object, was: unknown) {
      super(value);
      this.#was = was;
    }
    static was(value: object): unknown {
      return #was in value ? value.#was : undefined;
    }
  };
});

/** Compat 47c21bb: it records here what its snapshots have handed out. */
const fingerprints = singleton('snapshots', () => new WeakMap<object, string>());

export function emptyRecord(): StateRecord {
  const now = Date.now();
  return { values: {}, createdAt: now, updatedAt: now };
}

export function snapshot<State>(
  record: StateRecord,
  counts: Counts | undefined,
): State & StateInfo {
  const keyed = counts?.keyed ? toObject(counts.keyed) : {};
  const copy = combine(record.values) as StateInfo;
  copy.counts = handOut(keyed, { ...keyed });
  copy.stateCreatedAt = handOut(new Date(record.createdAt), record.createdAt);
  copy.stateUpdatedAt = handOut(new Date(record.updatedAt), record.updatedAt);
  return copy as State & StateInfo;
}

// On Node 20, a spread with more after it and `fromEntries` are many times slower than assignments.
// But to assign `__proto__` would set the prototype.

function combine(values: object, more?: object): object {
  if (Object.hasOwn(values, '__proto__') || (more && Object.hasOwn(more, '__proto__')))
    return { ...values, ...more };
  return more ? Object.assign({}, values, more) : Object.assign({}, values);
}

function toObject(keyed: Map<string, number>): Record<string, number> {
  const object: Record<string, number> = {};
  for (const [key, count] of keyed) {
    if (key === '__proto__') return Object.fromEntries(keyed);
    object[key] = count;
  }
  return object;
}

function handOut<Value extends object>(value: Value, was: unknown): Value {
  return new HandedOut(value, was) as object as Value;
}

/** One stored value. Not what every object inherits, such as `constructor`. */
export function storedValue({ values }: StateRecord, key: PropertyKey): unknown {
  const value: unknown = (values as Record<PropertyKey, unknown>)[key];
  const mayBeInherited = typeof value === 'function' || value === Object.prototype;
  return mayBeInherited && !Object.hasOwn(values, key) ? undefined : value;
}

export function isReserved(key: unknown): key is keyof StateInfo {
  return (RESERVED as readonly unknown[]).includes(key);
}

/** The record with the values of `update` stored. */
export function merge(caller: string, record: StateRecord, update: unknown): StateRecord {
  if (!isObject(update) || isThenable(update)) {
    throw invalid(`The update given to ${caller}`, 'an object of the values to store', update);
  }
  // Spelt out, because a test by a variable name is several times slower.
  const hasReserved =
    'counts' in update || 'stateCreatedAt' in update || 'stateUpdatedAt' in update;
  const values = hasReserved ? withoutReserved(caller, update) : update;
  if (Object.keys(values).length === 0 && Reflect.ownKeys({ ...values }).length === 0)
    return record;
  return {
    values: combine(record.values, values),
    createdAt: record.createdAt,
    updatedAt: Date.now(),
  };
}

function withoutReserved(caller: string, update: Record<string, unknown>): object {
  const values = { ...update };
  for (const key of RESERVED) {
    if (Object.hasOwn(values, key) && !isUnchanged(key, values[key])) {
      console.warn(`${caller} ignored the reserved key "${key}". Store it under another name.`);
    }
    delete values[key];
  }
  return values;
}

function isUnchanged(key: string, value: unknown): boolean {
  if (!isObject(value)) return false;
  const was = HandedOut.was(value);
  if (was === undefined)
    return fingerprints.has(value) && fingerprints.get(value) === key + JSON.stringify(value);
  return key === 'counts' ? JSON.stringify(value) === JSON.stringify(was) : Number(value) === was;
}
