import type { Definition } from '../shared/definition';
import { HookError } from '../util/errors';
import { nearest, type DataFrame, type Frame } from '../shared/frames';
import { processState } from '../shared/process-state';

// An `execute` may call itself on purpose, so only a depth near the stack's limit is a cycle.
const DEEPEST = 500;

const { calls } = processState;

/** Records a call of `data` or `execute`. Pair it with `leaveCall` in a `finally`. */
export function enterCall(hook: Definition): void {
  if (calls.length >= DEEPEST && calls.includes(hook)) throw cycle(hook, undefined);
  calls.push(hook);
}

export function leaveCall(): void {
  calls.pop();
}

/** The `data` that the running code is part of, if it is still at work. */
export function runningData(frame: Frame | undefined): DataFrame | undefined {
  const data = nearest('data', frame);
  return data?.making ? data : undefined;
}

/** Throws if a hook's `data` needs its own result, before an await or after one. */
export function checkCycle(hook: Definition, frame: Frame | undefined): void {
  for (let data = runningData(frame); data !== undefined; data = data.dependent) {
    if (data.making?.key === hook.key) throw cycle(hook, frame);
  }
}

/** The hooks that led to `hook`, as `useA -> useB -> useA`. */
export function callChain(
  hook: Pick<Definition, 'name' | 'key'>,
  frame: Frame | undefined,
): string {
  // An await empties the call stack, but the data frames remember what came before it.
  const chain = [...calls];
  for (let data = runningData(frame); data !== undefined; data = data.dependent) {
    if (data.making && !chain.includes(data.making)) chain.unshift(data.making);
  }
  const start = chain.findLastIndex(({ key }) => key === hook.key);
  return [...chain.slice(Math.max(start, 0)), hook].map(({ name }) => name).join(' -> ');
}

function cycle(hook: Definition, frame: Frame | undefined): HookError {
  return new HookError(
    'HOOK_CYCLE',
    `Hooks call each other in a cycle: ${callChain(hook, frame)}. ` +
      'Move what they share into a hook of its own, or call one of them later, from a method.',
  );
}
