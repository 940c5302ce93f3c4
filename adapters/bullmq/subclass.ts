// A subclass adds jobs from its own methods too, and those calls must carry the context as well.

import { createHook } from '../../src/hook/create-hook';
import { peekState } from '../../src/hook/hook-state';
import { withHook } from '../../src/hook/with-hook';
import { emitWarning } from '../../src/rules/warnings';
import { methodBefore, setMethod, type Method } from '../../src/util/methods';
import { runEagerly } from '../../src/util/promises';
import { withCarrier, type Adding } from './carrier';

/** The queue whose method the running code was called from, if that was called through its view. */
const [useViewed] = createHook<object>({ name: 'hooksQueue' });
const subclassed = new WeakSet<object>();

/** Call it before the subclass's view is used. */
export function prepareSubclass(queue: Record<Adding, (...args: never[]) => unknown>): void {
  if (subclassed.has(queue)) return;
  subclassed.add(queue);
  checkOverride(queue);
  followInnerCalls(queue);
}

/** Has `call` run a method that was called on the view, with the right `this`. */
export function callViewed(
  queue: object,
  view: object,
  name: string | symbol,
  call: (receiver: object) => unknown,
): unknown {
  return withHook(useViewed, queue, () => call(mayRunOnView(queue, name) ? view : queue));
}

export function isSubclassOf(object: object): boolean {
  return !['Queue', 'FlowProducer', 'Object'].includes(object.constructor?.name ?? 'Object');
}

/** Whether a method is the subclass's own, and uses no private member, native or compiled. */
function mayRunOnView(queue: object, name: string | symbol): boolean {
  for (let at = queue; at && isSubclassOf(at); at = Object.getPrototypeOf(at) as object) {
    if (Object.hasOwn(at, name)) return !/#[\w$]|private/i.test(String(Reflect.get(at, name)));
  }
  return false;
}

/** The carrier is passed in the options, so a default value for those would never apply. */
function checkOverride(queue: Record<Adding, (...args: never[]) => unknown>): void {
  if (!('getJobCounts' in queue) || queue.add.length !== 2) return;
  if (/^[^)]*(=\s*\{\s*\}|\.\.\.\w+)[\s,]*\)/.test(String(queue.add))) return;
  const message =
    `hooksQueue passes the context in the third argument of ${queue.constructor.name}'s add, which ` +
    'drops it or has a default of its own. Write add(name, data, opts), and pass on { ...defaults, ...opts }.';
  emitWarning('HOOK_QUEUE_OVERRIDE', message);
}

/** A method that runs on the queue itself, for its private fields, has its `this.add` there too. */
function followInnerCalls(queue: Record<Adding, unknown>): void {
  for (const name of ['add', 'addBulk'] as const) {
    const before = methodBefore(queue, name);
    const apply = (_: unknown, self: unknown, args: unknown[]): unknown => {
      const method = before();
      if (peekState(useViewed) !== queue) return method.apply(self, args);
      return runEagerly(() => method.apply(self, withCarrier(queue, name, args)));
    };
    setMethod(queue, name, new Proxy(queue[name] as Method, { apply }));
  }
}
