// RxJS takes its callbacks in observers and operators, and calls them as whoever publishes.

import { storage } from '../shared/frames';
import { hasMethods, wrapMethod, type Method } from '../util/methods';
import type { Call } from './intercept';

const pinned = new WeakSet<object>();

export function isObservable(value: unknown): value is object {
  return Object(value) === value && hasMethods(value as object, 'subscribe', 'pipe', 'lift');
}

/**
 * What the methods of a wrapped observable do in place of binding their arguments. `wrap` gives
 * the proxy of an observable.
 */
export function observableMethods(
  shared: object,
  wrap: (shared: object) => object,
): Map<string | symbol, (args: unknown[], call: Call) => unknown> {
  const wrapped = (value: unknown): unknown => (isObservable(value) ? wrap(value) : value);
  // After each operator, since one such as `share` has many subscribers of its own.
  const pipe = (operators: unknown[]): unknown =>
    (operators as Method[]).reduce(
      (source, operator) => wrapped(operator(source)),
      wrapped(shared),
    );
  return new Map([
    ['subscribe', (args, call) => pin(call(args) as object)],
    ['pipe', pipe],
    // An operator then subscribes through the proxy.
    ['lift', (args, call: Call) => call(args, wrap(shared))],
    ['asObservable', (args, call) => wrapped(call(args))],
  ]);
}

/** The subscription that RxJS returns is the subscriber that it calls, and belongs to one caller. */
function pin(subscriber: object): object {
  if (pinned.has(subscriber)) return subscriber;
  pinned.add(subscriber);
  const frame = storage.getStore();
  for (const name of ['next', 'error', 'complete', 'unsubscribe']) {
    wrapMethod(subscriber, name, (_, call) => storage.run(frame, call));
  }
  return subscriber;
}
