import { storage } from '../shared/frames';
import { hasMethods } from '../util/methods';
import { isOfSubclass, isPromise } from '../util/promises';
import { bindArguments } from './bind';
import { interceptMethods } from './intercept';

const CONTINUATIONS: unknown[] = ['then', 'catch', 'finally'];

/**
 * A query or a generator does its work when its methods are called. This gives one whose methods
 * go through `run`, as do those of a query that is built from it. Any other value is given as it is.
 */
export function followLazy<Value>(value: Value, run: (step: () => unknown) => unknown): Value {
  if (!isLazy(value)) return value;
  return interceptMethods(value, (name, args, call) => {
    if (CONTINUATIONS.includes(name)) {
      // These callbacks are the caller's code, and no part of the query.
      const frame = storage.getStore();
      return run(() => call(bindArguments(frame, args)));
    }
    const result = run(() => call(args));
    return result === value ? result : followLazy(result, run);
  });
}

function isLazy(value: unknown): value is object {
  if (typeof value !== 'object' || value === null) return false;
  // A promise of any realm has begun. One of a subclass, as postgres.js makes, may wait for `then`.
  if (isPromise(value)) return isOfSubclass(value);
  return (
    hasMethods(value, 'then') ||
    hasMethods(value, 'next', 'return', 'throw') ||
    // The builders of Kysely and TypeORM have no `then`.
    hasMethods(value, 'execute', 'compile') ||
    hasMethods(value, 'execute', 'getQuery')
  );
}
