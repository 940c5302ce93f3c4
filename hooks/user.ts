import { checkFunction } from '../src/checks';
import { createHook, type Hook, type HookUpdater } from '../src/create-hook';
import { define, definitionOf } from '../src/definition';
import { UnauthorizedError } from './errors';

type UserState<User> = User | null | undefined | Promise<User | null | undefined>;

/** What `createUserHook` returns. `Resolved` is what `resolve` gives: a user, or none. */
export interface UserHooks<Resolved> {
  /** The user of this context, if it has one. */
  useUser: Hook<UserState<Resolved>, [], Promise<Resolved | undefined>>;
  /** The user of this context. Rejects with an `UnauthorizedError`, status 401, if it has none. */
  useUserOrThrow: () => Promise<NonNullable<Resolved>>;
  /** Sets the user of this context, so that `resolve` does not run. */
  updateUser: HookUpdater<UserState<Resolved>>;
}

/** Hooks for the current user, whom `resolve` looks up once per context. They are `sensitive`. */
export function createUserHook<Resolved>(
  resolve: () => Resolved | PromiseLike<Resolved>,
): UserHooks<Resolved> {
  checkFunction('The argument of createUserHook', resolve);
  const [useLookup, updateUser] = createHook<UserState<Resolved>>({
    name: 'useUser',
    sensitive: true,
    data: async () => await resolve(),
  });

  // Async, so that a lost context is a rejection like any other failure.
  const useUser = async (): Promise<Resolved | undefined> => (await useLookup()) as Resolved;

  const useUserOrThrow = async (): Promise<NonNullable<Resolved>> => {
    const user = await useUser();
    // `token && find(token)` gives '' or false for no user, and must not let anyone in.
    if (!user && user !== 0) throw new UnauthorizedError();
    return user as NonNullable<Resolved>;
  };

  return { useUser: define(useUser, definitionOf(useLookup)), useUserOrThrow, updateUser };
}
