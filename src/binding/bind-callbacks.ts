import {
  isWithin,
  nearest,
  runDetached,
  storage,
  type Context,
  type Frame,
} from '../shared/frames';
import { invalid } from '../util/checks';
import { copySignature, isCallback } from '../util/methods';
import { interceptMethods } from './intercept';
import { isObservable, observableMethods } from './observables';

type Callback = (...args: unknown[]) => unknown;

/** The bound forms of one function. All weak: a list may drop a listener without a word. */
interface Bindings {
  /** One for each frame, so that a list which compares functions sees the same one again. */
  readonly byFrame: WeakMap<object, Callback>;
  readonly all: Set<WeakRef<Callback>>;
}

/** The methods that take a function to look for it on a list. */
const LOOKS_UP = /^(off(Any\w*)?|remove\w*Listener|listenerCount)$/;
/** Those that do so if it has been passed before, and otherwise take it as their callback. */
const MAY_LOOK_UP = /^\w?un(subscribe|listen|watch|observe|register)$/i;

const NO_FRAME = {};
/** The proxy of each shared object, and of each proxy. */
const proxies = new WeakMap<object, object>();
const origins = new WeakMap<Callback, { fn: Callback; frame: Frame | undefined }>();
const bindings = new WeakMap<Callback, Bindings>();
let collected: FinalizationRegistry<[Bindings['all'], WeakRef<Callback>]> | undefined;

/**
 * A proxy of a pool, queue, limiter or emitter that requests share. Each function passed to its
 * methods runs in the context of the code that passed it, and the methods run in none. Each
 * subscription to an RxJS `Subject` or `Observable` runs in the context that subscribed.
 *
 * @example
 * const pool = bindCallbacks(new pg.Pool());
 */
export function bindCallbacks<Shared extends object>(shared: Shared): Shared {
  if (Object(shared) !== shared || shared instanceof Promise) {
    throw invalid('The argument of bindCallbacks', 'a pool, a queue or an emitter', shared);
  }
  if (proxies.has(shared)) return proxies.get(shared) as Shared;
  const own = isObservable(shared) ? observableMethods(shared, bindCallbacks) : undefined;
  const proxy = interceptMethods(shared, (name, args, call) => {
    if (own?.has(name)) return own.get(name)!(args, call);
    const send = (replace: (fn: Callback) => Callback): unknown => {
      const given = args.map((arg) =>
        isCallback(arg) ? replace(arg) : isBatch(arg) ? arg.map((fn) => replace(fn)) : arg,
      );
      return runDetached(() => call(given));
    };
    const listener = args.find(isCallback);
    const method = typeof name === 'string' ? name : '';
    if (!listener || !(LOOKS_UP.test(method) || MAY_LOOK_UP.test(method))) return send(bind);

    const forms = listedForms(shared, args[0], listener, method);
    if (forms.length === 0) return send(LOOKS_UP.test(method) ? (fn) => fn : bind);
    const results = forms.map((form) => send((fn) => (fn === listener ? form : bind(fn))));
    return results.find(Boolean) ?? results[0];
  });
  proxies.set(shared, proxy).set(proxy, proxy);
  return proxy;
}

/** The tasks of a method such as p-queue's `addAll`. */
function isBatch(value: unknown): value is Callback[] {
  return Array.isArray(value) && value.length > 0 && value.every(isCallback);
}

function bind(fn: Callback): Callback {
  const frame = storage.getStore();
  let known = bindings.get(fn);
  if (!known) bindings.set(fn, (known = { byFrame: new WeakMap(), all: new Set() }));
  let bound = known.byFrame.get(frame ?? NO_FRAME);
  if (bound) return bound;

  bound = function (this: object, ...args) {
    return storage.run(frame, Reflect.apply, fn, proxies.get(this) ?? this, args);
  };
  // It inherits from `fn`, so that its members can be read.
  Object.setPrototypeOf(copySignature(bound, fn), fn);
  const reference = new WeakRef(bound);
  known.byFrame.set(frame ?? NO_FRAME, bound);
  known.all.add(reference);
  origins.set(bound, { fn, frame });
  collected ??= new FinalizationRegistry(forget);
  collected.register(bound, [known.all, reference]);
  return bound;
}

function forget([all, reference]: [Bindings['all'], WeakRef<Callback>]): void {
  all.delete(reference);
}

/** The bound forms that a caller means by `fn`: those of the contexts closest to its own. */
function listedForms(shared: object, topic: unknown, fn: Callback, method: string): Callback[] {
  const { listeners } = shared as { listeners?: (topic: unknown) => Callback[] };
  const isEmitter =
    typeof listeners === 'function' && /^(off|removeListener|listenerCount)$/.test(method);
  const candidates = isEmitter
    ? listeners.call(shared, topic)
    : [...(bindings.get(fn)?.all ?? [])].map((reference) => reference.deref()!);
  const forms = candidates.filter((form) => origins.get(form)?.fn === fn);

  const meant = closest(forms, nearest('context', storage.getStore()));
  // An emitter removes one listener at a time. Other lists hold a function only once.
  return isEmitter ? meant.slice(-1) : meant;
}

/** The forms that were bound in `context`, else in its children, else those closest to its parent. */
function closest(forms: Callback[], context: Context | undefined): Callback[] {
  const homeOf = (form: Callback): Frame | undefined =>
    nearest('context', origins.get(form)!.frame);
  const own = forms.filter((form) => homeOf(form) === context);
  if (own.length > 0) return own;
  if (!context) return forms;
  const within = forms.filter((form) => isWithin(homeOf(form), context));
  if (within.length > 0) return within;
  return context.parent ? closest(forms, nearest('context', context.parent)) : forms;
}
