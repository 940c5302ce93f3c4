import { inspect } from 'node:util';
import { setTimeout } from '../../src/util/timers';
import { recordError, type Lifecycle } from './lifecycle';
import { afterResponse, holdUntil } from './steps';

const LONGEST_PAUSE_MS = 100;

/**
 * Holds the context open for a promise that the framework itself ignores. Any `then` of ours would
 * hide its rejection from Node, so it is only looked at: when the response is over, and then at
 * intervals while it is pending. `onLateEnd` is called if it settles after the response.
 */
export function holdUnhandled(
  lifecycle: Lifecycle,
  promise: Promise<unknown>,
  onLateEnd?: () => void,
): void {
  const isPending = (): boolean => {
    const state = stateOf(promise);
    if (state === 'rejected') recordError(lifecycle, undefined);
    return state === 'pending';
  };
  afterResponse(lifecycle, () => {
    if (!isPending()) return;
    const settled = new Promise<void>((resolve) => {
      const look = (pauseMs: number): void => {
        if (lifecycle.context.closed || !isPending()) return resolve();
        setTimeout(look, pauseMs, Math.min(pauseMs + 1, LONGEST_PAUSE_MS)).unref();
      };
      look(1);
    });
    holdUntil(lifecycle, settled.then(onLateEnd));
  });
}

function stateOf(promise: Promise<unknown>): string | undefined {
  const options = { depth: 0, colors: false, customInspect: false, maxStringLength: 0 };
  return /^[^{]*\{\s*<(pending|rejected)>/.exec(inspect(promise, options))?.[1];
}
