import timers from 'node:timers';

// Taken now, because the fake timers of a test runner replace them on the module.
export const { clearTimeout, setImmediate, setTimeout } = timers;
export const now: () => number = performance.now.bind(performance);

export function sleep(ms: number): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}

/** Resolves when the events that are under way have been heard. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}
