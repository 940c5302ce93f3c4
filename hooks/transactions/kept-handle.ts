import { isCallback, type Method } from '../../src/util/methods';
import { watchBuilder } from './builders';
import { traitsOf } from './driver';
import type { Scope } from './scope';

/** Gives a handle or a member of one. With `isUse`, for a call: that uses the hook, and may be refused. */
type Current = (isUse: boolean) => object;

/** The member `db` of the transaction hooks. */
export function dbProperty(
  driver: { client: () => unknown },
  useDb: () => unknown,
  scopeAt: () => Scope<unknown> | undefined,
): PropertyDescriptor {
  const traits = traitsOf(driver);
  // To look at a handle sends nothing, unless it may be the options of a query.
  const mayPeek = traits !== undefined && !traits.isOptions;
  const peek = (): object => (scopeAt()?.tx ?? driver.client()) as object;
  const current: Current = (isUse) => (isUse || !mayPeek ? (useDb() as object) : peek());
  const isInside = (): boolean => scopeAt() !== undefined;
  const onResult = (result: unknown): unknown =>
    traits?.hasBuilders && !isInside() ? watchBuilder(result, isInside) : result;
  const call = (args: unknown[]): unknown => onResult((current(true) as Method)(...args));
  let db: object | undefined;
  // Only its client tells whether a hand-written driver's handles are functions. To ask may connect.
  if (!traits)
    return {
      get: () => (db ??= follow(current, onResult, typeof driver.client() === 'function' && call)),
    };
  db = follow(current, onResult, !!traits.callable && call);
  return {
    value: traits.adaptDb?.(db, { use: () => current(true), peek }) ?? db,
    enumerable: true,
  };
}

/**
 * An object that stands for whatever `current` gives at the moment of each use. So do its methods
 * and its members, such as Prisma's `db.user`, which may therefore be kept as well. With `call`, it
 * is a function. The result of each method goes through `onResult`.
 */
function follow(
  current: Current,
  onResult: (result: unknown) => unknown,
  call: ((args: unknown[]) => unknown) | false,
): object {
  // What a library defines on the handle, as Objection does, is the handle's own.
  const own = call ? (...args: unknown[]) => call(args) : {};
  for (const name of Reflect.ownKeys(own)) Reflect.deleteProperty(own, name);
  const holderOf = (name: string | symbol): object =>
    Object.hasOwn(own, name) ? own : current(false);
  const followers = new Map<string | symbol, object>();
  function followMember(name: string | symbol, value: object): object {
    const member: Current = (isUse) => Reflect.get(current(isUse), name);
    if (typeof value !== 'function') return follow(member, onResult, false);
    const callMember = (args: unknown[]): unknown => {
      const owner = current(true);
      return onResult(Reflect.apply(Reflect.get(owner, name), owner, args));
    };
    // Kysely's `db.fn` is a function with members.
    if (Object.keys(value).length > 0) return follow(member, onResult, callMember);
    return (...args: unknown[]) => callMember(args);
  }
  return new Proxy(own, {
    get(_, name) {
      if (Object.hasOwn(own, name)) return Reflect.get(own, name);
      if (call && (name === 'bind' || name === 'call' || name === 'apply'))
        return Function.prototype[name];
      const value: unknown = Reflect.get(current(false), name);
      const known = followers.get(name);
      if (typeof known === 'function' && typeof value === 'function') return known;
      if (!isFollowed(name, value)) return value;
      if (typeof known !== typeof value) followers.set(name, followMember(name, value as object));
      return followers.get(name);
    },
    set: (_, name, value) => Reflect.set(holderOf(name), name, value),
    has: (_, name) => name in holderOf(name),
    getPrototypeOf: () => Reflect.getPrototypeOf(current(false)),
    ownKeys: () => [...new Set([own, current(false)].flatMap(Reflect.ownKeys))],
    getOwnPropertyDescriptor(_, name) {
      const holder = holderOf(name);
      const descriptor = Reflect.getOwnPropertyDescriptor(holder, name);
      return holder === own ? descriptor : descriptor && { ...descriptor, configurable: true };
    },
  });
}

function isFollowed(name: string | symbol, value: unknown): boolean {
  if (typeof value === 'function') return name !== 'constructor' && isCallback(value);
  // Sequelize's handle is `{ transaction }`, and Sequelize must get that very object.
  if (typeof value !== 'object' || value === null || name === 'transaction') return false;
  return typeof name === 'string' && !Array.isArray(value);
}
