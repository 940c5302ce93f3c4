import { expect, jest, test } from '@jest/globals';
import { bindHookContext, hasHookContext, runHookContext } from 'hookscope';

test('a fake timer calls back in the context of the code that advances it', async () => {
  jest.useFakeTimers();
  const after = (callback: () => boolean) =>
    new Promise((resolve) => setTimeout(() => resolve(callback()), 1000));
  const work = runHookContext(() =>
    Promise.all([after(hasHookContext), after(bindHookContext(hasHookContext))]),
  );
  jest.runAllTimers();
  expect(await work).toEqual([false, true]);
  jest.useRealTimers();
});
