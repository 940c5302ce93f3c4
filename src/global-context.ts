import { checkFunction } from './checks';
import { drain } from './cleanup';
import { newContext, newLayer, storage } from './frames';
import { realm } from './realm';

const outside = newLayer('outside');

/** Leaves the current context on purpose: for pools and timers that must not keep a request alive. */
export function runInGlobalContext<Result>(fn: () => Result): Result {
  checkFunction('The argument of runInGlobalContext', fn);
  return storage.run(outside, fn);
}

/** Empties the global context, the mocks and the record of warnings. The promise is for the cleanups. */
export function replaceGlobalContext(): Promise<void> {
  const previous = realm.global;
  realm.global = newContext('global');
  realm.mocks.clear();
  realm.warned.clear();
  return drain(previous);
}
