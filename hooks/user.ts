import { checkFunction, keyOf, type KeyArguments } from '../src/util/checks';
import { createHook } from '../src/hook/create-hook';
import { shareDefinition } from '../src/shared/definition';
import type { Hook, HookUpdater, SettableUpdater } from '../src/hook/types';
import { UnauthorizedError } from './request/client-errors';

// `token && find(token)` gives '' or false for no user, and must not let anyone in.
type NoUser = null | undefined | false | '';
type UserState<User> = User | NoUser | PromiseLike<User | NoUser>;

/** What `createUserHook` returns. */
export interface UserHooks<User> {
  /** The user of this context, if it has one. */
  useUser: Hook<UserState<User>, [], Promise<User | null | undefined>>;
  /** The user of this context. Rejects with an `UnauthorizedError`, status 401, if it has none. */
  useUserOrThrow: Hook<UserState<User>, [], Promise<User>>;
  /** Sets the user of this context, so that `resolve` does not run. */
  updateUser: HookUpdater<UserState<User>>;
}

/**
 * Hooks for the current user, whom `resolve` looks up once per context. They are `sensitive`.
 * Hooks with the same `key` share the user, also across copies of a module.
 *
 * @example
 * const { useUser, useUserOrThrow } = createUserHook(() => findUser(useBearerToken()));
 */
export function createUserHook<User>(
  resolve: () => UserState<User>,
  ...options: KeyArguments
): UserHooks<User> & { updateUser: SettableUpdater<UserState<User>> } {
  checkFunction('The argument of createUserHook', resolve);
  const [useLookup, updateUser] = createHook<UserState<User>>({
    name: 'useUser',
    key: keyOf('createUserHook', options),
    sensitive: true,
    data: async () => await resolve(),
  });

  // Async, so that a lost context is a rejection like any other failure.
  const useUser = async (): Promise<User | null | undefined> => {
    const user = await useLookup();
    return user === false || user === '' ? undefined : user;
  };

  const useUserOrThrow = async (): Promise<User> => {
    const user = await useUser();
    if (user === null || user === undefined) throw new UnauthorizedError();
    return user;
  };

  return {
    useUser: shareDefinition(useLookup, useUser),
    useUserOrThrow: shareDefinition(useLookup, useUserOrThrow),
    updateUser,
  };
}
