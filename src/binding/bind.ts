import { storage, type Frame } from '../shared/frames';
import { invalid } from '../util/checks';
import { copySignature, isCallback, type AnyFunction } from '../util/methods';

/**
 * Pins a function to the current context, whoever calls it. Keeps `this`, arguments and `length`.
 *
 * @example
 * bus.on('news', bindHookContext(send));
 */
export function bindHookContext<Fn extends AnyFunction>(fn: Fn): Fn;
/** Pins an async generator to the current context, whoever pulls from it. */
export function bindHookContext<Value, Return, Next>(
  generator: AsyncGenerator<Value, Return, Next>,
): AsyncGenerator<Value, Return, Next>;
/** Pins an async iterable to the current context, whoever pulls from it. */
export function bindHookContext<Value>(iterable: AsyncIterable<Value>): AsyncIterable<Value>;
export function bindHookContext(target: AnyFunction | AsyncIterable<unknown>): unknown {
  const frame = storage.getStore();
  if (typeof target === 'function') return bindFunction(frame, target);
  if (typeof target?.[Symbol.asyncIterator] !== 'function') {
    throw invalid('The argument of bindHookContext', 'a function or an async iterable', target);
  }
  if ('next' in target) return bindIterator(frame, target);
  return {
    [Symbol.asyncIterator]: () =>
      bindIterator(
        frame,
        storage.run(frame, () => target[Symbol.asyncIterator]()),
      ),
  };
}

export function bindFunction<Fn extends AnyFunction>(frame: Frame | undefined, fn: Fn): Fn {
  function bound(this: unknown, ...args: unknown[]): unknown {
    return storage.run(frame, Reflect.apply, fn, this, args);
  }
  return copySignature(bound, fn);
}

/** `args`, with each callback among them pinned to `frame`. */
export function bindArguments(frame: Frame | undefined, args: unknown[]): unknown[] {
  return args.map((arg) => (isCallback(arg) ? bindFunction(frame, arg) : arg));
}

function bindIterator(frame: Frame | undefined, iterator: object): object {
  const bound: Record<PropertyKey, unknown> = { [Symbol.asyncIterator]: () => bound };
  for (const name of ['next', 'return', 'throw', Symbol.asyncDispose]) {
    const method: unknown = Reflect.get(iterator, name);
    if (typeof method === 'function') bound[name] = bindFunction(frame, method.bind(iterator));
  }
  return bound;
}
