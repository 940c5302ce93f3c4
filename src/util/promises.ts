import { types } from 'node:util';
import { isThenable } from './checks';

/** A real promise, of any realm: to call `then` on a query builder would run it. */
export function isPromise(value: unknown): value is Promise<unknown> {
  // The cheap tests first. The last one leaves JavaScript.
  return (
    value instanceof Promise ||
    (typeof value === 'object' && value !== null && 'then' in value && types.isPromise(value))
  );
}

/** A promise of any realm that is of no subclass and has no members added, so that another can stand for it. */
export function isPlainPromise(value: unknown): value is Promise<unknown> {
  return isPromise(value) && !isOfSubclass(value) && Object.keys(value).length === 0;
}

export function isOfSubclass(promise: Promise<unknown>): boolean {
  return !Object.hasOwn(Object.getPrototypeOf(promise), Symbol.toStringTag);
}

/** Calls `fn` now, and starts a lazy thenable (a query builder) now too, in the current frame. */
export function runEagerly<Result>(fn: () => Result): Promise<Awaited<Result>> {
  try {
    const result = fn();
    if (!isThenable(result) || result.constructor === Promise) return Promise.resolve(result);
    return new Promise((resolve, reject) => {
      (result as PromiseLike<Awaited<Result>>).then(resolve, reject);
    });
  } catch (error) {
    return Promise.reject(error);
  }
}

const MOST_TICKS = 40;

/** Whether `promise` settles with no help from a timer or I/O. Fake timers cannot stop this. */
export async function settlesAtOnce(promise: Promise<unknown>): Promise<boolean> {
  let settled = false;
  const onSettled = (): boolean => (settled = true);
  promise.then(onSettled, onSettled);
  for (let tick = 0; !settled && tick < MOST_TICKS; tick++) await undefined;
  return settled;
}
