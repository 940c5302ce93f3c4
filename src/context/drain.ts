import { checkOptions, wholeNumber } from '../util/checks';
import { storage, type Context } from '../shared/frames';
import { processState } from '../shared/process-state';
import { singleton } from '../shared/singleton';
import { clearTimeout, setTimeout, sleep } from '../util/timers';

const PAUSE_MS = 2;

/** The contexts of each drain that is under way. They wait neither for themselves nor for each other. */
const callers = singleton('drains', () => new Set<Context[]>());

/**
 * Waits until the open contexts have closed, cleanups included, and gives the number that are still
 * open after `timeoutMs` (default: 30 000). It does not wait for the caller's own, or count that.
 */
export async function drainHookContexts(
  options: { timeoutMs?: number | undefined } = {},
): Promise<number> {
  checkOptions('drainHookContexts', options, { timeoutMs: wholeNumber('milliseconds', 0) });
  return await drain(options.timeoutMs ?? 30_000, (open) => open);
}

/** Waits until `remaining`, given the number of others' open contexts, is no longer positive. */
export async function drain(
  timeoutMs: number,
  remaining: (open: number) => number,
): Promise<number> {
  const own: Context[] = [];
  for (let at = storage.getStore(); at !== undefined; at = at.parent) {
    if (at.kind === 'context') own.push(at);
  }

  let isLate = false;
  const deadline = setTimeout(() => (isLate = true), timeoutMs);
  callers.add(own);
  // It asks and is not told, so that to close a context costs nothing more.
  while (remaining(countOpen()) > 0 && !isLate) await sleep(PAUSE_MS);
  const left = remaining(countOpen());
  callers.delete(own);
  clearTimeout(deadline);
  return left;
}

function countOpen(): number {
  const draining = new Set([...callers].flat().filter(({ closed }) => !closed));
  return processState.inFlight + (processState.cleaning ?? 0) - draining.size;
}
