// The rules for code that is not where it should be: in no context, in a request that no adapter
// has seen, or in a context that has closed. docs/context-loss.md has them as a table.

import type { Definition } from '../shared/definition';
import { nearest, storage, type Context, type Frame } from '../shared/frames';
import { processState } from '../shared/process-state';
import { HookError } from '../util/errors';
import { callChain } from './cycles';
import { warnAtCaller, warnOnce } from './warnings';

/** What the rules need to know of a hook, or of a function that acts like one. */
export type Subject = Pick<Definition, 'name' | 'key' | 'sensitive' | 'role'>;

/** `'make'` is a read that has `data` run. */
export type Access = 'read' | 'make' | 'update';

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
  const { inFlight, unmarkedUntil = 0 } = processState;
  const serving = inFlight > 0 || (unmarkedUntil > 0 && Date.now() < unmarkedUntil);
  const refused = processState.fallback === 'throw' || (serving && hook.sensitive);
  if (unseen) {
    inUnseenRequest(hook, access, refused);
  } else if (refused || (serving && isStrict(hook))) {
    throw new HookError('HOOK_NO_CONTEXT', noContext(hook, serving));
  } else if (serving && processState.fallback === 'warn') {
    warnOnce(hook.key, 'HOOK_NO_CONTEXT', noContext(hook, serving), fallBack);
  }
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
    // The server was started in a context, which all of its requests now share.
    if (at.kind === 'unseen') return inUnseenRequest(hook, access, false);
  }
  if (!hasClosed(frame)) return;
  if (access !== 'update') {
    if (hook.role === 'logging') return;
    // With nothing else in flight, this is most likely the context's own late work.
    if (!hook.sensitive && hook.role !== 'propagated' && processState.inFlight === 0) return;
  }
  const message =
    `${hook.name} was used in a context that has closed. If the work outlived its request or job, ` +
    "pass its promise to waitUntil(). If a shared pool or queue ran another request's callback " +
    'here, wrap it in bindCallbacks(pool), or the callback in bindHookContext(fn).';
  if (processState.strict || processState.fallback !== 'allow')
    throwOrWarn('HOOK_CONTEXT_CLOSED', hook.name, message, checkUse);
}

/** Throws with `strict`, and otherwise warns once for each place in the caller's code. */
export function throwOrWarn(
  code: HookError['code'],
  name: string,
  message: string,
  below: (...args: never[]) => unknown = throwOrWarn,
): void {
  if (processState.strict) throw new HookError(code, message);
  warnAtCaller(name, code, message, below);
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

function isStrict({ role }: Subject): boolean {
  return processState.strict === true && role !== 'logging';
}

function inUnseenRequest(hook: Subject, access: Access, refused: boolean): void {
  const message =
    `${hook.name} was used by an HTTP request that no adapter has seen, so all such requests ` +
    'would share its state. Mount an adapter, such as app.use(hooksMiddleware()), before every ' +
    'other middleware and on every path. In a listener of a WebSocket, open a context with ' +
    'runHookContext(fn), or keep that of its route with bindCallbacks(socket).';
  if (refused || isStrict(hook) || (hook.sensitive && access !== 'read')) {
    throw new HookError('HOOK_NO_CONTEXT', message);
  }
  if (processState.fallback === 'allow') return;
  warnAtCaller(hook.name, 'HOOK_NO_CONTEXT', message, inUnseenRequest);
}

function noContext({ name }: Subject, serving: boolean): string {
  const cause = serving
    ? 'while a request or job is in flight, so its context was probably lost. Wrap the shared pool or queue in bindCallbacks(pool), or the callback in bindHookContext(fn)'
    : "and fallback is 'throw'. Open one with runHookContext(fn) or an adapter";
  const inTests = serving ? ' In a test, await drainHookContexts() after a request.' : '';
  return `${name} was used outside any context ${cause}, or use runInGlobalContext(fn) if the global context is what you mean.${inTests}`;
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
