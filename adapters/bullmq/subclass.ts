// The methods of a subclass run on the queue itself, so that their private fields work. The jobs
// that they add must carry the context as well, and those of the unwrapped queue must not.

import { AsyncLocalStorage } from 'node:async_hooks';
import type { Queue } from 'bullmq';
import { hasHookContext } from '../../src/context/context';
import { warnAtCaller } from '../../src/rules/warnings';
import { copySignature, isCallback, wrapMethod } from '../../src/util/methods';
import { runEagerly } from '../../src/util/promises';
import { withCarrier } from './carrier';

// Not a frame, because a method may open a fresh context. It costs nothing until a subclass uses it.
const calledThroughWrapper = new AsyncLocalStorage<object>();
const watched = new WeakSet<object>();

/** Whether a call of `name` runs code of a subclass's, or of ours, that may add a job. */
export function mayAddJobs(queue: object, name: string | symbol): boolean {
  const parent = Object.getPrototypeOf(queue) as object | null;
  // BullMQ's own class, of whichever copy, is the last one that has `addBulk`.
  let base = queue;
  while ('addBulk' in (Object.getPrototypeOf(base) ?? {})) base = Object.getPrototypeOf(base);
  if (base === queue || base === parent) return false;
  return Reflect.get(queue, name) !== Reflect.get(base, name);
}

/** Has the jobs carry the context that `call` adds, in all that it starts and in a function that it returns. */
export function followAdds(queue: object, call: () => unknown): unknown {
  watchAdds(queue);
  const result = calledThroughWrapper.run(queue, call);
  if (!isCallback(result)) return result;
  function followed(this: unknown, ...args: unknown[]): unknown {
    return followAdds(queue, () => Reflect.apply(result as () => void, this, args));
  }
  return copySignature(followed, result);
}

function watchAdds(queue: object): void {
  if (watched.has(queue)) return;
  watched.add(queue);
  // `addJob` is beneath an override of `add`, so it also sees `super.add`.
  for (const name of ['add', 'addJob', 'addBulk']) {
    if (!(name in queue)) continue;
    wrapMethod(queue, name, (args, call) => {
      if (calledThroughWrapper.getStore() === queue)
        return runEagerly(() => call(carriedArguments(queue, name, args)));
      if (name !== 'addJob' && hasHookContext()) warnOfBareJob();
      return call();
    });
  }
}

/** An override of `add` that counts two parameters drops the options, or has a default for them. */
export function carriedArguments(queue: object, name: string, args: unknown[]): unknown[] {
  const isShort = name === 'add' && (queue as Queue).add.length === 2;
  if (!isShort || !('getJobCounts' in queue)) return withCarrier(queue, name, args);
  // Left as they are, the arguments get the carrier in `addJob`.
  if ('addJob' in queue) return args[2] === undefined ? args : withCarrier(queue, name, args);
  const message =
    "On this version of BullMQ, hooksQueue must pass the context in the third argument of a subclass's " +
    'add, where a default would not apply. Upgrade BullMQ, or write add(name, data, opts) and pass ' +
    'on { ...defaults, ...opts }.';
  warnAtCaller('hooksQueue', 'HOOK_QUEUE_OVERRIDE', message, carriedArguments);
  return withCarrier(queue, name, args);
}

function warnOfBareJob(): void {
  const message =
    'A job was added to the queue that hooksQueue wraps, and not through the wrapper, so it ' +
    'carries no context. In a listener that a subclass adds, call hooksQueue(this).add(…). If the ' +
    'job is meant to carry none, add it inside runInGlobalContext(fn).';
  warnAtCaller('hooksQueue', 'HOOK_QUEUE_OVERRIDE', message, warnOfBareJob);
}
