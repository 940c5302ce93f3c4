import { types } from 'node:util';

/** A real promise, of any realm: to call `then` on a query builder would run it. */
export function isPromise(value: unknown): value is Promise<unknown> {
  // The cheap tests first. The last one leaves JavaScript.
  return (
    value instanceof Promise ||
    (typeof value === 'object' && value !== null && 'then' in value && types.isPromise(value))
  );
}
