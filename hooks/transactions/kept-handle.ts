import { isCallback } from '../../src/view';

type Method = (...args: unknown[]) => unknown;

/**
 * An object that stands for whatever `resolve` gives at the moment of each use. So do its methods
 * and its members, such as Prisma's `db.user`, which may therefore be kept as well.
 */
export function keptHandle<Handle>(
  resolve: () => Handle,
  callable: boolean,
  owner: () => unknown = () => undefined,
): Handle {
  const current = (): object => resolve() as object;
  const handler: ProxyHandler<object> = {
    get(_, name) {
      if (callable && (name === 'bind' || name === 'call' || name === 'apply'))
        return Function.prototype[name];
      const value: unknown = Reflect.get(current(), name);
      if (!isFollowed(name, value)) return value;
      return keptHandle(
        () => Reflect.get(current(), name) as unknown,
        typeof value === 'function',
        current,
      );
    },
    apply: (_, _this, args) => Reflect.apply(current() as Method, owner(), args),
    set: (_, name, value) => Reflect.set(current(), name, value),
    has: (_, name) => name in current(),
    getPrototypeOf: () => Reflect.getPrototypeOf(current()),
    ownKeys: () => Reflect.ownKeys(current()),
    getOwnPropertyDescriptor(_, name) {
      const descriptor = Reflect.getOwnPropertyDescriptor(current(), name);
      return descriptor && { ...descriptor, configurable: true };
    },
  };
  return new Proxy(callable ? () => {} : {}, handler) as Handle;
}

function isFollowed(name: string | symbol, value: unknown): boolean {
  if (typeof value === 'function') return name !== 'constructor' && isCallback(value);
  // Sequelize's handle is `{ transaction }`, and Sequelize must get that very object.
  if (typeof value !== 'object' || value === null || name === 'transaction') return false;
  return typeof name === 'string' && !Array.isArray(value);
}
