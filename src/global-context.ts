import { checkFunction } from './checks';
import { drain } from './cleanup';
import { newContext, newLayer, storage } from './frames';
import { resetMonoStore } from './mono-store';
import { realm } from './realm';

const outside = newLayer('outside');

/** Leaves the current context on purpose: for pools and timers that must not keep a request alive. */
export function runInGlobalContext<Result>(fn: () => Result): Result {
  checkFunction('The argument of runInGlobalContext', fn);
  return storage.run(outside, fn);
}

/**
 * Empties the global context at once, with the process-scoped hooks, the mocks and `MonoContext`.
 * The promise is for their cleanups.
 */
export function resetGlobalContext(): Promise<void> {
  const previous = realm.global;
  realm.global = newContext('global');
  realm.mocks.clear();
  realm.warned.clear();
  resetMonoStore();
  return drain(previous);
}
