import { isConflict } from './database-errors';
import type { ScopeGuard } from './driver';
import { checkOpen, fail, lostError, noteUse, rootOf, type Scope } from './scope';

/** Where a transaction or a savepoint is run. */
export interface Surroundings<Tx> {
  /** With a parent, a savepoint of it. */
  readonly parent: Scope<Tx> | undefined;
  /** The scope of the running code. */
  readonly current: () => Scope<Tx> | undefined;
  /** Runs `work` in a savepoint of `scope`. */
  readonly nest: (scope: Scope<Tx>, work: (tx: unknown) => unknown) => Promise<unknown>;
}

/** The guard of the scope that `own` gives, which is none until the driver has called `run`. */
export function createGuard<Tx>(
  { parent, current, nest }: Surroundings<Tx>,
  own: () => Scope<Tx> | undefined,
): ScopeGuard {
  /** A handle from further out that the code of a savepoint uses is that savepoint's work. */
  function userOf(scope: Scope<Tx>): Scope<Tx> {
    const running = current();
    return running && rootOf(running) === rootOf(scope) ? running : scope;
  }
  return {
    check(subject, isShared) {
      const scope = own();
      if (!scope) return;
      checkOpen(subject, scope);
      const user = userOf(scope);
      if (isShared) checkOpen(subject, user);
      user.terms?.checkValues?.();
      noteUse(user);
    },
    noteError(error) {
      const scope = own();
      const terms = scope && userOf(scope).terms;
      if (terms && isConflict(error)) terms.hasConflict = true;
    },
    nest: (work) => nest(userOf(own()!), work),
    lose(cause) {
      const scope = own() ?? parent;
      if (scope) fail(scope, lostError(cause));
    },
    doubt(error) {
      fail(own()!, error);
      rootOf(own()!).isInDoubt = true;
    },
  };
}
