import { createHook } from '../../src/hook/create-hook';
import type { Hook, SettableUpdater } from '../../src/hook/types';
import { currentRequest } from './current';

const [use, update] = createHook({
  name: 'useAbortSignal',
  key: 'hookscope.abortSignal',
  data: (): AbortSignal => currentRequest()?.signal ?? new AbortController().signal,
});

/**
 * Aborts if the client leaves before the response has been sent in full, if Fastify's
 * `handlerTimeout` passes, or if the job is cancelled.
 *
 * @example
 * await fetch(url, { signal: useAbortSignal() });
 */
export const useAbortSignal: Hook<AbortSignal> = use;

export const updateAbortSignal: SettableUpdater<AbortSignal> = update;
