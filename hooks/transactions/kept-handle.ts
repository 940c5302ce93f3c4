import { isCallback, type Method } from '../../src/util/methods';
import { watchBuilder } from './builders';
import { traitsOf } from './driver';

/** The member `db` of the transaction hooks. */
export function dbProperty(
  driver: { client: () => unknown },
  useDb: () => unknown,
  isInside: () => boolean,
): PropertyDescriptor {
  const traits = traitsOf(driver);
  if (!traits) {
    // Only its client tells whether a hand-written driver's handles are functions. To ask may connect.
    let db: unknown;
    return { get: () => (db ??= keptHandle(useDb, typeof driver.client() === 'function')) };
  }
  const onResult = (result: unknown): unknown =>
    traits.hasBuilders && !isInside() ? watchBuilder(result, isInside) : result;
  const kept = keptHandle(useDb, traits.callable ?? false, onResult) as object;
  return { value: traits.adaptDb?.(kept) ?? kept, enumerable: true };
}

/**
 * An object that stands for whatever `resolve` gives at the moment of each use. So do its methods
 * and its members, such as Prisma's `db.user`, which may therefore be kept as well. The result of
 * each call goes through `onResult`.
 */
function keptHandle<Handle>(
  resolve: () => Handle,
  callable: boolean,
  onResult: (result: unknown) => unknown = (result) => result,
  owner: () => unknown = () => undefined,
): Handle {
  const current = (): object => resolve() as object;
  // What a library defines on the handle, as Objection does, is the handle's own.
  const own = callable ? () => {} : {};
  for (const name of Reflect.ownKeys(own)) Reflect.deleteProperty(own, name);
  const holderOf = (name: string | symbol): object => (Object.hasOwn(own, name) ? own : current());
  const handler: ProxyHandler<object> = {
    get(_, name) {
      if (Object.hasOwn(own, name)) return Reflect.get(own, name);
      if (callable && (name === 'bind' || name === 'call' || name === 'apply'))
        return Function.prototype[name];
      const value: unknown = Reflect.get(current(), name);
      if (!isFollowed(name, value)) return value;
      const member = (): unknown => Reflect.get(current(), name);
      return keptHandle(member, typeof value === 'function', onResult, current);
    },
    apply: (_, _this, args) => onResult(Reflect.apply(current() as Method, owner(), args)),
    set: (_, name, value) => Reflect.set(holderOf(name), name, value),
    has: (_, name) => name in holderOf(name),
    getPrototypeOf: () => Reflect.getPrototypeOf(current()),
    ownKeys: () => [...new Set([own, current()].flatMap(Reflect.ownKeys))],
    getOwnPropertyDescriptor(_, name) {
      const holder = holderOf(name);
      const descriptor = Reflect.getOwnPropertyDescriptor(holder, name);
      return holder === own ? descriptor : descriptor && { ...descriptor, configurable: true };
    },
  };
  return new Proxy(own, handler) as Handle;
}

function isFollowed(name: string | symbol, value: unknown): boolean {
  if (typeof value === 'function') return name !== 'constructor' && isCallback(value);
  // Sequelize's handle is `{ transaction }`, and Sequelize must get that very object.
  if (typeof value !== 'object' || value === null || name === 'transaction') return false;
  return typeof name === 'string' && !Array.isArray(value);
}
