// How one object gets another method. Its prototype, which others share, stays as it is.

export type Method = (...args: unknown[]) => unknown;

/** Unlike an assignment, it adds nothing to the object's keys. */
export function setMethod(object: object, name: PropertyKey, value: object): void {
  Object.defineProperty(object, name, { value, writable: true, configurable: true });
}

/**
 * Call it before `setMethod`, for a way to get the method that is replaced. An inherited one is
 * looked up each time, because a tracer or a spy may patch the prototype later.
 */
export function methodBefore(object: object, name: PropertyKey): () => Method {
  const own = Object.getOwnPropertyDescriptor(object, name)?.value as Method | undefined;
  return () => own ?? (Object.getPrototypeOf(object)[name] as Method);
}
