import { isCallback, type Method } from '../util/methods';
import { isPromise } from '../util/promises';

/** Runs the method, by default on the object itself. */
export type Call = (args: unknown[], receiver?: object) => unknown;

/** Stands between a caller and a method. */
export type Interceptor = (name: string | symbol, args: unknown[], call: Call) => unknown;

/**
 * A proxy that behaves as `target` does, except that calls go through `intercept`. Methods and
 * accessors run on the target itself, so that its private fields work.
 */
export function interceptMethods<Target extends object>(
  target: Target,
  intercept: Interceptor,
): Target {
  const methods = new Map<string | symbol, Method>();
  const originals = new WeakMap<object, Method>();

  const invoke = (
    name: string | symbol,
    method: Method,
    self: unknown,
    args: unknown[],
  ): unknown => {
    const result = intercept(name, args, (given, receiver = target) =>
      Reflect.apply(method, self === proxy ? receiver : self, given),
    );
    // Only the promise of an async method, which nothing else has, may be replaced by another.
    const isAsync = Reflect.get(method, Symbol.toStringTag) === 'AsyncFunction';
    return isAsync && isPromise(result) ? result.then(shown) : shown(result);
  };
  const shown = (value: unknown): unknown => (value === target ? proxy : value);

  const proxy: Target = new Proxy(unlocked(target), {
    get(_, name) {
      const value: unknown = Reflect.get(target, name);
      if (!isCallback(value) || value === target) return shown(value);
      if (name === 'constructor' || (name === 'bind' && typeof target === 'function')) return value;
      let intercepted = methods.get(name);
      if (!intercepted || originals.get(intercepted) !== value) {
        const apply = (method: Method, self: unknown, args: unknown[]): unknown =>
          invoke(name, method, self, args);
        intercepted = new Proxy(value, { apply });
        methods.set(name, intercepted);
        originals.set(intercepted, value);
      }
      return intercepted;
    },
    // A spy that is taken off puts back what it has read.
    set: (_, name, value) => Reflect.set(target, name, originals.get(value) ?? value),
    apply: (_, self, args) => invoke('', target as Method, self, args),
  });
  return proxy;
}

/** A proxy may give no other value for a locked member of its target, so it gets an empty object that inherits them. */
function unlocked<Target extends object>(target: Target): Target {
  const isLocked = Object.values(Object.getOwnPropertyDescriptors(target)).some(
    ({ value, writable, configurable }) =>
      typeof value === 'function' && !writable && !configurable,
  );
  if (!isLocked) return target;
  return Object.setPrototypeOf(typeof target === 'function' ? () => {} : {}, target) as Target;
}
