import { checkFunction } from '../util/checks';
import { cleanUp } from './cleanup';
import { newContext, newFrame, storage } from '../shared/frames';
import { processState } from '../shared/process-state';
import { forgetWarnings } from '../rules/warnings';

const outside = newFrame('outside');

/**
 * Leaves the current context on purpose: for pools and timers that must not keep a request alive.
 *
 * @example
 * runInGlobalContext(() => setInterval(checkHealth, 5000));
 */
export function runInGlobalContext<Result>(fn: () => Result): Result {
  checkFunction('The argument of runInGlobalContext', fn);
  return storage.run(outside, fn);
}

/** Empties the global context, the mocks and the record of warnings. The promise is for the cleanups. */
export function replaceGlobalContext(): Promise<void> {
  const previous = processState.global;
  processState.global = newContext('global');
  processState.wasReset = true;
  processState.mocks.clear();
  forgetWarnings();
  return cleanUp(previous);
}
