export type Method = (...args: unknown[]) => unknown;
export type AnyFunction = (...args: never[]) => unknown;

/** Stands between a caller and a method. `call` runs the method, by default with the same arguments. */
export type Around = (args: unknown[], call: (args?: unknown[]) => unknown) => unknown;

/**
 * The way to wrap a method, unless every request would pay for it. It changes this object alone,
 * and adds nothing to its keys. An inherited method is looked up at each call, because a tracer or a
 * spy may patch the prototype later.
 */
export function wrapMethod(object: object, name: PropertyKey, around: Around): void {
  const own = Object.getOwnPropertyDescriptor(object, name);
  const present = Reflect.get(object, name) as Method;
  function wrapper(this: unknown, ...args: unknown[]): unknown {
    const method = own ? present : (Object.getPrototypeOf(object)[name] as Method);
    return around(args, (given = args) => Reflect.apply(method, this ?? object, given));
  }
  const value = copySignature(wrapper, present);
  Object.defineProperty(object, name, { value, writable: true, configurable: true });
}

/** Gives a wrapper the name and length of `fn`, by which frameworks tell functions apart. */
export function copySignature<Fn extends AnyFunction>(wrapper: AnyFunction, fn: Fn): Fn {
  const signature = { length: { value: fn.length }, name: { value: fn.name } };
  return Object.defineProperties(wrapper, signature) as Fn;
}

/** A class is passed and compared by identity, and never called back. */
export function isCallback(value: unknown): value is Method {
  if (typeof value !== 'function') return false;
  return Object.getOwnPropertyDescriptor(value, 'prototype')?.writable !== false;
}

export function hasMethods(object: object, ...names: string[]): boolean {
  return names.every((name) => typeof Reflect.get(object, name) === 'function');
}
