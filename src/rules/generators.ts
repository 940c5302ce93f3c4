// A middleware of tRPC gets a subscription's generator inside a promised result. It is pulled after
// the `withHook` around that middleware has returned.

import { types } from 'node:util';
import type { Definition } from '../shared/definition';
import { isObject } from '../util/checks';
import { isPlainPromise } from '../util/promises';
import { isPersonal } from './table';
import { warnAtCaller, warnsStrictly } from './warnings';

/** For `strict`: warns if what `withHook` gives for a user or tenant holds a generator that will miss it. */
export function watchForGenerators<Result>(hook: Definition, result: Result): Result {
  if (!warnsStrictly() || !isPersonal(hook) || !isPlainPromise(result)) return result;
  // The caller gets the new promise, so that a rejection which nobody handles is still reported.
  return result.then((value) => {
    if ([value, ...membersOf(value)].some(types.isGeneratorObject)) warn(hook);
    return value;
  }) as Result;
}

function membersOf(value: unknown): unknown[] {
  // Not a list of rows, which may be long, nor a proxy, which would notice.
  if (!isObject(value) || types.isProxy(value) || Symbol.iterator in value) return [];
  return Object.values(Object.getOwnPropertyDescriptors(value)).map((member) => member.value);
}

function warn({ name }: Definition): void {
  const message =
    `A generator came out of withHook in a promise, and will run without that value of ${name}. ` +
    'Wrap it in bindHookContext(generator) before it leaves. In a middleware of tRPC or oRPC, ' +
    'give each call a child context, and use the updater there.';
  warnAtCaller(name, 'HOOK_STATE_REPLACED', message, warn);
}
