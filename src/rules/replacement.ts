// A batch of tRPC or GraphQL runs several operations in one request. If each sets its own user or
// tenant there, all go on with the last one's.

import { isDeepStrictEqual } from 'node:util';
import type { Frame } from '../shared/frames';
import type { Slot } from '../shared/slots';
import { isThenable } from '../util/checks';
import { isPersonal, type Subject } from './table';
import { warnAtCaller, warnsStrictly } from './warnings';

const NOBODY: unknown[] = [undefined, null, false, ''];
const IDS = ['id', '_id', 'sub'];

/** For `strict`: looks at an update that has just put another state than `before` in `slot`. */
export function checkReplacement(
  hook: Subject,
  home: Frame,
  slot: Slot,
  before: unknown,
  isDerived: boolean,
): void {
  if (!isPersonal(hook)) return;
  const wasUpdated = slot.isPersonal;
  slot.isPersonal = true;
  // Only a request's own context brings a source. Its children and overrides repeat it.
  if (home.source === home.parent?.source) return;
  if (!wasUpdated || isDerived || !warnsStrictly()) return;
  if (!areDifferentPeople(before, slot.state)) return;
  const message =
    `${hook.name} was given a second, different value in one request. If the request carries ` +
    'several operations, as a batch does, all of them now see this one. Run each in ' +
    'runHookContext(fn, { inherit: true }), or give it its value with withHook(hook, value, fn).';
  warnAtCaller(hook.name, 'HOOK_STATE_REPLACED', message, checkReplacement);
}

export function areDifferentPeople(first: unknown, second: unknown): boolean {
  return isSomebody(first) && isSomebody(second) && !isSamePerson(first, second);
}

function isSomebody(state: unknown): boolean {
  return !NOBODY.includes(state) && !isThenable(state);
}

export function isSamePerson(first: unknown, second: unknown): boolean {
  if (isThenable(first) || isThenable(second)) return first === second;
  const haveSame = (name: string): boolean => {
    const id: unknown = Object(first)[name];
    // A string's own `sub` is a method.
    const isId = id !== undefined && id !== null && typeof id !== 'function';
    return isId && isDeepStrictEqual(id, Object(second)[name]);
  };
  return IDS.some(haveSame) || isDeepStrictEqual(first, second);
}
