import timers from 'node:timers';
import { runDetached } from '../../src/frames';

// Taken now, because the fake timers of a test runner replace them on the module.
export const { clearTimeout, setImmediate, setTimeout } = timers;

export const DEFAULT_GRACE_MS = 30_000;

const waiting = new Set<() => void>();

function expireAll(): void {
  for (const expire of waiting) expire();
}

/**
 * Calls `onExpiry` after `ms`, unless the function it returns is called first. The wait does not
 * keep the process alive: once nothing else does, no handler can be working, and it ends early.
 */
export function startGrace(ms: number, onExpiry: () => void): () => void {
  const cancel = (): void => {
    clearTimeout(timer);
    if (waiting.delete(expire) && waiting.size === 0) process.off('beforeExit', expireAll);
  };
  const expire = (): void => {
    cancel();
    onExpiry();
  };
  const timer = runDetached(() => setTimeout(expire, ms).unref());
  if (waiting.add(expire).size === 1) process.on('beforeExit', expireAll);
  return cancel;
}

/** Resolves when the events that are under way have been heard. */
export function nextTurn(): Promise<void> {
  return new Promise((resolve) => setImmediate(resolve));
}
