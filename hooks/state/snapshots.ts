import { invalid, isObject, isThenable } from '../../src/checks';
import type { Counts } from './counts';
import { singleton } from '../../src/singleton';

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
export type StateUpdate<State> = Values<State> | ((current: State & StateInfo) => Values<State>);

/** The stored values and their times. Never changed in place: an update makes a new one. */
export interface StateRecord {
  readonly values: object;
  readonly createdAt: number;
  readonly updatedAt: number;
}

const RESERVED = ['counts', 'stateCreatedAt', 'stateUpdatedAt'] as const;

// The reserved values that snapshots handed out, as they were then: spreading them back is fine.
const handedOut = singleton('snapshots', () => new WeakMap<object, string>());
const fingerprint = (key: string, value: unknown): string => key + JSON.stringify(value);

export function emptyRecord(): StateRecord {
  const now = Date.now();
  return { values: {}, createdAt: now, updatedAt: now };
}

export function snapshot<State>(
  record: StateRecord,
  counts: Counts | undefined,
): State & StateInfo {
  const info: StateInfo = {
    counts: Object.fromEntries(counts?.keyed ?? []),
    stateCreatedAt: new Date(record.createdAt),
    stateUpdatedAt: new Date(record.updatedAt),
  };
  for (const key of RESERVED) handedOut.set(info[key], fingerprint(key, info[key]));
  return { ...(record.values as State), ...info };
}

/** The record with the values of `update` stored. */
export function merge(caller: string, record: StateRecord, update: unknown): StateRecord {
  if (!isObject(update) || isThenable(update)) {
    throw invalid(`The update given to ${caller}`, 'an object of the values to store', update);
  }
  const values = { ...update };
  for (const key of RESERVED) {
    if (Object.hasOwn(values, key) && !isUnchanged(key, values[key])) {
      console.warn(`${caller} ignored the reserved key "${key}". Store it under another name.`);
    }
    delete values[key];
  }
  if (Reflect.ownKeys(values).length === 0) return record;
  return { ...record, values: { ...record.values, ...values }, updatedAt: Date.now() };
}

function isUnchanged(key: string, value: unknown): boolean {
  const original = handedOut.get(value as object);
  return original !== undefined && original === fingerprint(key, value);
}
