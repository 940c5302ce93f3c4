import { invalid, isObject } from '../../src/util/checks';
import { createHook, createUpdater } from '../../src/hook/create-hook';
import { shareDefinition } from '../../src/shared/definition';
import type { Hook, SettableUpdater } from '../../src/hook/types';
import { increment, readCount, withoutCount, type Counts } from './counts';

const [useCounts, updateCounts] = createHook({
  name: 'useCount',
  key: 'hookscope.count',
  data: (): Counts => ({ count: 0 }),
});

/**
 * Adds one to this context's count, or to its count of `key`, and returns it.
 *
 * @example
 * if (useCount('query') > 50) useLogger().warn('Many queries');
 */
export const useCount: Hook<Counts, [key?: string], number> = shareDefinition(
  useCounts,
  (key?: string) => increment(useCounts(), key),
);

/** Reads a count without changing it. */
export function getCount(key?: string): number {
  return readCount(useCounts(), key);
}

/** Sets the plain count. The keyed counts stay. */
export const updateCount: SettableUpdater<{ count: number }> = createUpdater(
  () => ({ count: getCount() }),
  (state) => {
    if (!Number.isFinite(state?.count)) {
      if (isObject(state) && 'count' in state)
        throw invalid('The count given to updateCount', 'a finite number', state.count);
      throw invalid('The state given to updateCount', 'like { count: 50 }', state);
    }
    updateCounts(({ keyed }) => ({ count: state.count, keyed: new Map(keyed) }));
  },
);

/** Sets the plain count, or the count of `key`, back to zero. */
export function resetCount(key?: string): void {
  updateCounts((counts) => withoutCount(counts, key));
}

/** Sets every count back to zero. */
export function resetAllCounts(): void {
  updateCounts({ count: 0 });
}
