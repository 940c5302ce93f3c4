import { runDetached } from '../../src/shared/frames';
import { clearTimeout, setTimeout } from '../../src/util/timers';

export const DEFAULT_GRACE_MS = 30_000;

// Workers with an early compatibility date have no process events.
const events: Partial<NodeJS.Process> | undefined = globalThis.process;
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
    if (waiting.delete(expire) && waiting.size === 0) events?.off?.('beforeExit', expireAll);
  };
  const expire = (): void => {
    cancel();
    onExpiry();
  };
  const timer = runDetached(() => setTimeout(expire, ms).unref());
  if (waiting.add(expire).size === 1) events?.on?.('beforeExit', expireAll);
  return cancel;
}
