import { misuse } from './checks';
import { copySignature, type Method } from './methods';

/** Decorates a method that returns `Result`, as a standard decorator or as a legacy one. */
export type Decorator<Result = unknown> = {
  <Fn extends (...args: never[]) => Result>(method: Fn, context: { kind: 'method' }): Fn;
  <Fn extends (...args: never[]) => Result>(
    target: object,
    name: string | symbol,
    descriptor: TypedPropertyDescriptor<Fn>,
  ): void;
};

/** What reflect-metadata adds to `Reflect`, if the application has loaded it. */
interface Metadata {
  getOwnMetadataKeys?(target: object): unknown[];
  getOwnMetadata(key: unknown, target: object): unknown;
  defineMetadata(key: unknown, value: unknown, target: object): void;
}

/** The decorator that `@name(...given)` makes. It passes each call of its method through `around`. */
export function createDecorator<Result>(
  name: string,
  given: unknown[],
  around: (call: () => unknown) => unknown,
): Decorator<Result> {
  if (given.length > 1) throw misuse(`@${name} was not called. Write @${name}().`);

  function wrap(method: unknown): Method {
    if (typeof method !== 'function') throw misuse(`@${name}() can decorate only a method.`);
    function wrapper(this: unknown, ...args: unknown[]): unknown {
      return around(() => Reflect.apply(method as Method, this, args));
    }
    // Decorators further in have left their marks on the function itself.
    const metadata = Reflect as unknown as Metadata;
    for (const key of metadata.getOwnMetadataKeys?.(method) ?? [])
      metadata.defineMetadata(key, metadata.getOwnMetadata(key, method), wrapper);
    return Object.assign(copySignature(wrapper, method as Method), method);
  }

  return ((target: unknown, context?: { kind?: string }, descriptor?: PropertyDescriptor) => {
    if (context?.kind === 'method') return wrap(target);
    const value = wrap(descriptor?.value);
    return Object.assign(descriptor!, { value });
  }) as Decorator<Result>;
}
