import { invalid } from '../../src/util/checks';

/** The plain count and the keyed ones. A Map, so that `'constructor'` is a key like any other. */
export interface Counts {
  count: number;
  keyed?: Map<string, number>;
}

export function readCount(counts: Counts, key?: string): number {
  if (key === undefined) return counts.count;
  checkKey(key);
  return counts.keyed?.get(key) ?? 0;
}

export function increment(counts: Counts, key?: string): number {
  const next = readCount(counts, key) + 1;
  if (key === undefined) counts.count = next;
  else (counts.keyed ??= new Map()).set(key, next);
  return next;
}

/** A copy with one count back at zero. */
export function withoutCount({ count, keyed }: Counts, key?: string): Counts {
  const copy = new Map(keyed);
  if (key === undefined) return { count: 0, keyed: copy };
  checkKey(key);
  copy.delete(key);
  return { count, keyed: copy };
}

function checkKey(key: unknown): void {
  if (typeof key !== 'string') throw invalid('The key of a count', 'a string', key);
}
