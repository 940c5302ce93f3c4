// Finds out whether code is where it should be, and does what table.ts says if it is not.

import type { Definition } from '../shared/definition';
import { nearest, storage, type Context, type Frame } from '../shared/frames';
import { processState } from '../shared/process-state';
import { HookError } from '../util/errors';
import type { AnyFunction } from '../util/methods';
import { callChain } from './cycles';
import { reactionTo, type Access, type Loss, type Reaction, type Subject } from './table';
import { warnAtCaller, warnOnce, warnsStrictly } from './warnings';

/** The cleanups of a reset run in the global context that they belong to, not in its successor. */
export function globalContext(frame: Frame | undefined): Context {
  return nearest('global', frame) ?? processState.global;
}

/** The global context, for a per-context hook that found no other, if the rules allow it. */
export function fallBack(hook: Subject, frame: Frame | undefined, access: Access): Context {
  let unseen = false;
  for (let at = frame; at !== undefined && !unseen; at = at.parent) {
    if (at.kind === 'outside' || at.kind === 'global') return globalContext(at);
    if (at.kind === 'data' && at.making?.scope === 'process') {
      // Neither a log line nor the database's client keeps anything of a context.
      if (access !== 'update' && (hook.role === 'logging' || hook.role === 'database'))
        return processState.global;
      throw captive(hook, at.making, frame);
    }
    unseen = at.kind === 'unseen';
  }
  processState.observer?.onUse(hook, undefined, true, fallBack);
  const { inFlight, unmarkedUntil = 0 } = processState;
  const isBusy = inFlight > 0 || (unmarkedUntil > 0 && Date.now() < unmarkedUntil);
  const refusal = processState.fallback === 'throw' ? 'throws' : undefined;
  react(unseen ? 'unseen' : 'none', hook, access, isBusy, refusal);
  return processState.global;
}

/** Applies the rules to code in `frame` that has found a hook's state, or its context, in `home`. */
export function checkUse(
  hook: Subject,
  frame: Frame | undefined,
  home: Frame | undefined,
  access: Access,
): void {
  for (let at = frame; at !== undefined && at !== home; at = at.parent) {
    if (at.kind !== 'unseen') continue;
    // The server was started in a context, which all of its requests now share.
    processState.observer?.onUse(hook, undefined, true, checkUse);
    return react('unseen', hook, access, false);
  }
  const isLost = hasClosed(frame);
  processState.observer?.onUse(hook, nearest('context', frame), isLost, checkUse);
  if (isLost) react('closed', hook, access, processState.inFlight > 0);
}

function react(loss: Loss, hook: Subject, access: Access, isBusy: boolean, given?: Reaction): void {
  const { strict = false, fallback, hasServed, wasReset } = processState;
  const reaction = given ?? reactionTo(loss, hook, access, strict, isBusy);
  if (reaction === 'works' || (reaction === 'foretells' && !hasServed)) return;
  const code = loss === 'closed' ? 'HOOK_CONTEXT_CLOSED' : 'HOOK_NO_CONTEXT';
  const message = `${hook.name} was used ${describe(loss, isBusy, reaction)}`;
  if (reaction === 'throws') throw loudError(code, hook.name, message, react);
  // Unit tests use the global context on purpose.
  if (fallback === 'allow' || (loss === 'none' && !isBusy && wasReset)) return;
  if (reaction === 'notes') warnOnce(hook.key, code, message, react);
  else warnAtCaller(hook.name, code, message, react);
}

/** The error for a lost context. With `strict` it is a warning too, since caches and streams swallow errors. */
export function loudError(
  code: HookError['code'],
  name: string,
  message: string,
  below: AnyFunction = loudError,
): HookError {
  if (warnsStrictly()) warnAtCaller(name, code, message, below);
  return new HookError(code, message);
}

/** Throws with `strict`, and otherwise warns once for each place in the caller's code. */
export function throwOrWarn(code: HookError['code'], name: string, message: string): void {
  if (processState.strict) throw new HookError(code, message);
  warnAtCaller(name, code, message, throwOrWarn);
}

function hasClosed(frame: Frame | undefined): boolean {
  for (let at = frame; at !== undefined; at = at.parent) {
    // The use that started a `data` has been checked, and may be that of an open child context.
    if (at.kind === 'data' && at.making) return false;
    if (at.kind === 'context') return at.closed && !at.excused;
  }
  return false;
}

/** Runs `fn` in a context whose own code it is known to be, as if that had not closed. */
export function runAsIfOpen<Result>(context: Context, fn: () => Result): Result {
  const { excused } = context;
  context.excused = true;
  try {
    return storage.run(context, fn);
  } finally {
    context.excused = excused;
  }
}

function describe(loss: Loss, isBusy: boolean, reaction: Reaction): string {
  if (loss === 'closed') {
    return (
      'in a context that has closed. If the work outlived its request or job, pass its promise ' +
      "to waitUntil(). If a shared pool or queue ran another request's callback here, wrap it in " +
      'bindCallbacks(pool), or the callback in bindHookContext(fn).'
    );
  }
  if (loss === 'unseen') {
    return (
      'by an HTTP request that no adapter has seen, so all such requests would share its state. ' +
      'Mount an adapter, such as app.use(hooksMiddleware()), before every other middleware and ' +
      'on every path, or in NestJS import HooksModule.forRoot(). In a listener of a WebSocket, ' +
      'open a context with runHookContext(fn), or ' +
      'keep that of its route with bindCallbacks(socket).'
    );
  }
  const orGlobal = 'or use runInGlobalContext(fn) if the global context is what you mean.';
  if (isBusy) {
    return (
      'outside any context while a request or job is in flight, so its context was probably lost. ' +
      `Wrap the shared pool or queue in bindCallbacks(pool), or the callback in bindHookContext(fn), ${orGlobal} ` +
      'In a test, await drainHookContexts() after a request.'
    );
  }
  if (reaction === 'throws')
    return `outside any context and fallback is 'throw'. Open one with runHookContext(fn) or an adapter, ${orGlobal}`;
  return (
    'outside any context, where all such code shares one state. With strict, this throws whenever ' +
    'a request or job is in flight. Give each job or timer a context with runHookContext(fn), ' +
    `wrap a shared pool in bindCallbacks(pool), ${orGlobal} In unit tests, call resetGlobalContext() first.`
  );
}

function captive(hook: Subject, captor: Definition, frame: Frame | undefined): HookError {
  return new HookError(
    'HOOK_CAPTIVE_DEPENDENCY',
    `The data of ${captor.name}, which is process-scoped, used the per-context ${hook.name} ` +
      `(${callChain(hook, frame)}), and would keep one context's state for all. ` +
      `Call ${hook.name} in execute, in a method or inside runInGlobalContext(fn) instead.`,
  );
}

/** The rules' picture of a function that depends on the context, but is no hook. */
export function createSubject(name: string, sensitive = false): Subject {
  return { name, key: Symbol.for(`hookscope.${name}`), sensitive };
}
