import { throwOrWarn } from '../../src/rules/loss';
import { isPromise } from '../../src/util/promises';
import { interceptMethods } from '../../src/binding/intercept';

const RUNS = /^(then|catch|finally|execute\w*|stream|iterator)$/;
/** These end the building, or give the builder a connection on purpose. */
const LEAVES = /^((to|get)[A-Z]\w*|as|compile|transacting|connection)$/;

/**
 * A query builder keeps the connection that it was made for. This one was made from `db` outside
 * a transaction, and says so if it, or a builder made from it, is run inside one.
 */
export function watchBuilder(made: unknown, isInside: () => boolean): unknown {
  if (!isBuilder(made)) return made;
  let isMoved = false;
  return interceptMethods(made, (name, args, call) => {
    isMoved ||= name === 'transacting' || name === 'connection';
    if (isMoved || typeof name !== 'string' || LEAVES.test(name)) return call(args);
    if (RUNS.test(name)) {
      if (isInside()) throwOrWarn('HOOK_TRANSACTION_MISSED', 'db', MESSAGE);
      return call(args);
    }
    const result = call(args);
    return result === made ? result : watchBuilder(result, isInside);
  });
}

function isBuilder(value: unknown): value is object {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return false;
  return !isPromise(value) && Object.getPrototypeOf(value) !== Object.prototype;
}

const MESSAGE =
  'A query or a prepared statement that was made from db outside a transaction was run inside ' +
  'one, but is no part of it. Make it where it is run, as in const query = () => db.select(…). ' +
  'If it is meant to stay outside, make it from the client.';
