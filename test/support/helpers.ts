import { afterEach, beforeEach, expect, jest } from '@jest/globals';
import { configureHooks, resetGlobalContext } from 'hookscope';
import { processState } from '../../src/shared/process-state';

export { setTimeout as sleep } from 'node:timers/promises';
import { setTimeout as sleep } from 'node:timers/promises';

export function gate() {
  let open;
  const opened = new Promise((resolve) => (open = resolve));
  return Object.assign(opened, { open });
}

export async function until(condition, timeoutMs = 25_000) {
  for (const deadline = Date.now() + timeoutMs; !(await condition()); await sleep(2)) {
    if (Date.now() > deadline) throw new Error(`Still false: ${condition}`);
  }
}

export const allClosed = () => until(() => processState.inFlight === 0);

export const withCode = (code, message = '') =>
  expect.objectContaining({ code, message: expect.stringMatching(message) });

/** A callback queue that was started outside any context, as a pool or a session store has. */
export function sharedQueue() {
  const callbacks = [];
  const timer = setInterval(() => callbacks.splice(0).forEach((callback) => callback()), 2);
  return { push: (callback) => void callbacks.push(callback), stop: () => clearInterval(timer) };
}

/** Calls its callbacks together, in the context of the first that it was given. */
export function batcher(ms = 20) {
  const waiting = [];
  const flush = () => waiting.splice(0).forEach((callback) => callback());
  return (callback) => void (waiting.push(callback) === 1 && setTimeout(flush, ms));
}

/** Resets the library around each test, and fails one that leaves a warning or an error unclaimed. */
export function isolate() {
  const seen = { warnings: [], errors: [] };
  beforeEach(async () => {
    await resetGlobalContext();
    configureHooks({
      fallback: 'warn',
      strict: false,
      onError: (error) => seen.errors.push(error),
    });
    jest.spyOn(process, 'emitWarning').mockImplementation((message, options) => {
      if (options?.type === 'HookWarning') seen.warnings.push({ message, ...options });
    });
  });
  afterEach(async () => {
    await allClosed();
    jest.restoreAllMocks();
    expect([...seen.warnings.splice(0), ...seen.errors.splice(0)]).toEqual([]);
  });
  return { warnings: () => seen.warnings.splice(0), errors: () => seen.errors.splice(0) };
}

/** The code of the error that `fn` throws, else 'warns', else `quiet`. `seen` is from `isolate`. With `strict`, a throw must also warn. */
export function reactionTo(fn, seen, quiet) {
  try {
    fn();
  } catch (error) {
    const alsoWarns = processState.strict && processState.fallback !== 'allow';
    if (alsoWarns && seen.warnings().length === 0) return `${error.code} and no warning`;
    return error.code;
  }
  return seen.warnings().length > 0 ? 'warns' : quiet;
}
