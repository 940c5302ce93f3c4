import { callChain } from './cycles';
import type { Definition } from './definition';
import { HookError } from './errors';
import { nearest, type Context, type Frame } from './frames';
import { processState } from './process-state';

type User = Pick<Definition, 'name' | 'key' | 'sensitive'>;

/** The cleanups of a reset run in the global context that they belong to, not in its successor. */
export function globalContext(frame: Frame | undefined): Context {
  return nearest('global', frame) ?? processState.global;
}

/** The global context, for a per-context hook that found no other, if the rules allow it. */
export function fallBack(hook: User, frame: Frame | undefined): Context {
  for (let at = frame; at !== undefined; at = at.parent) {
    if (at.kind === 'outside' || at.kind === 'global') return globalContext(at);
    if (at.kind === 'data' && at.making?.scope === 'process') throw captive(hook, at.making, frame);
  }
  const serving = processState.inFlight > 0;
  if (processState.fallback === 'throw' || (serving && hook.sensitive)) {
    throw new HookError('HOOK_NO_CONTEXT', noContext(hook, serving));
  }
  if (serving && processState.fallback === 'warn' && !processState.warned.has(hook.key)) {
    processState.warned.add(hook.key);
    process.emitWarning(noContext(hook, serving), {
      type: 'HookWarning',
      code: 'HOOK_NO_CONTEXT',
      detail: callerStack(),
    });
  }
  return processState.global;
}

function noContext({ name }: User, serving: boolean): string {
  const cause = serving
    ? 'while a request or job is in flight, so its context was probably lost. Wrap the callback in bindHookContext(fn)'
    : "and fallback is 'throw'. Open one with runHookContext(fn) or an adapter";
  return `${name} was used outside any context ${cause}, or use runInGlobalContext(fn) if the global context is what you mean.`;
}

function captive(hook: User, captor: Definition, frame: Frame | undefined): HookError {
  return new HookError(
    'HOOK_CAPTIVE_DEPENDENCY',
    `The data of ${captor.name}, which is process-scoped, used the per-context ${hook.name} ` +
      `(${callChain(hook, frame)}), and would keep one context's state for all. ` +
      `Call ${hook.name} in execute, in a method or inside runInGlobalContext(fn) instead.`,
  );
}

/** The stack from the first frame outside the package. */
function callerStack(): string {
  const { stackTraceLimit } = Error;
  Error.stackTraceLimit = 20;
  const lines = String(new Error().stack).split('\n').slice(1);
  Error.stackTraceLimit = stackTraceLimit;

  const root = /(?:\(|at )([^(]*?[\\/])(?:src|dist)[\\/][^\\/]+$/.exec(lines[0] ?? '')?.[1];
  const isOurs = (line: string): boolean =>
    /^(?:dist|src|hooks|adapters)[\\/]/.test(line.split(root!)[1] ?? '') || line.includes('(node:');
  // Bundled into the application, every frame looks like ours: then show them all.
  const first = root ? lines.findIndex((line) => !isOurs(line)) : 0;
  return lines.slice(Math.max(first, 0)).join('\n');
}
