/** Keeps a value on objects, where all copies of the package find it. */
export interface Mark<Value> {
  get(object: object): Value | undefined;
  set(object: object, value: Value): void;
}

/** Not a WeakMap, whose entries would take each transaction into the collector's old generation. */
export function createMark<Value>(name: string): Mark<Value> {
  const key = Symbol.for(`hookscope.${name}`);
  return {
    get: (object) => (object as { [key]?: Value })[key],
    set: (object, value) => void Object.defineProperty(object, key, { value, configurable: true }),
  };
}
