import { createHook } from '../../src/hook/create-hook';
import type { Hook, SettableUpdater } from '../../src/hook/hook-types';
import { currentRequest } from './current';

const [use, update] = createHook({
  name: 'useAbortSignal',
  key: 'hookscope.abortSignal',
  data: (): AbortSignal => currentRequest()?.signal ?? new AbortController().signal,
});

/** Aborts if the client leaves before the response has been sent in full, or the job is cancelled. */
export const useAbortSignal: Hook<AbortSignal> = use;

export const updateAbortSignal: SettableUpdater<AbortSignal> = update;
