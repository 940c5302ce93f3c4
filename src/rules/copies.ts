// A bundler that copies a module for each route, as Next.js does, copies the package with it.

import { processState } from '../shared/process-state';
import { singleton } from '../shared/singleton';
import { warnAtCaller, warnsStrictly } from './warnings';

const THIS_COPY = {};

/** By the name of a hook that has no key: the copy of the package that last defined it. */
const definers = singleton('definers', () => new Map<string, object>());

/** For `strict`: looks at the definition of a hook that has a name and no key. */
export function checkCopies(name: string): void {
  // Unit tests load modules anew on purpose.
  if (!warnsStrictly() || processState.wasReset) return;
  const definer = definers.get(name) ?? THIS_COPY;
  definers.set(name, THIS_COPY);
  if (definer === THIS_COPY) return;
  const message =
    `${name} was defined in two bundles, or by two copies of hookscope, and neither sees the ` +
    "other's state. Give it a key, as in { key: 'my-app.name' }. If they are two hooks, give each its own.";
  warnAtCaller(name, 'HOOK_INVALID_ARGUMENT', message, checkCopies);
}
