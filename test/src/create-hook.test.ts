import { describe, expect, jest, test } from '@jest/globals';
import {
  createHook,
  hasHookContext,
  HookError,
  resetGlobalContext,
  runHookContext,
  runInGlobalContext,
  UnauthorizedError,
  ValidationError,
} from 'hookscope';
import { isolate, sleep, withCode } from '../support/helpers';

isolate();

describe('createHook', () => {
  test('runs data once per context and execute on every call', async () => {
    const data = jest.fn(() => ({ total: 0 }));
    const [useVisits, updateVisits] = createHook({
      data,
      execute: (state, by = 1) => (state.total += by),
    });
    const visit = () => {
      const seen = [useVisits(), useVisits(5)];
      updateVisits({ total: 50 });
      return [...seen, useVisits()];
    };
    expect(await Promise.all([runHookContext(visit), runHookContext(visit)])).toEqual([
      [1, 6, 51],
      [1, 6, 51],
    ]);
    expect(data).toHaveBeenCalledTimes(2);
  });

  test.each([0, '', false, null, undefined, NaN])(
    'a hook that gives 5, updated to %p, reads that',
    async (value) => {
      const data = jest.fn(() => 5);
      const [use, update] = createHook({ data });
      expect(await runHookContext(() => (update(value), use()))).toBe(value);
      expect(data).not.toHaveBeenCalled();
      expect(await runHookContext(() => (use(), update(value), use()))).toBe(value);
    },
  );

  test('undefined from data is a state too', () => {
    const data = jest.fn();
    const [use] = createHook({ data });
    use();
    use();
    expect(data).toHaveBeenCalledTimes(1);
  });

  test('an updater function derives the state, which may be a function', () => {
    const [use, update] = createHook({ data: () => () => 1 });
    update((current) => () => current() + 1);
    expect(use()()).toBe(2);
  });

  test('callers share the promise of an async data', async () => {
    const data = jest.fn(async () => (await sleep(1), {}));
    const [use] = createHook({ data });
    const [first, second] = await runHookContext(() => Promise.all([use(), use()]));
    expect(first).toBe(second);
    expect(data).toHaveBeenCalledTimes(1);
  });

  test('a data that throws stores nothing', () => {
    let calls = 0;
    const [use] = createHook({
      data() {
        if (++calls === 1) throw new Error('first');
        return calls;
      },
    });
    expect(use).toThrow('first');
    expect([use(), use()]).toEqual([2, 2]);
  });

  test('hooks with one key share their state, and hooks with one name do not', () => {
    createHook({ key: 'shared' })[1]('by key');
    createHook({ name: 'same' })[1]('by name');
    expect(createHook({ key: 'shared' })[0]()).toBe('by key');
    expect(createHook({ name: 'same' })[0]()).toBeUndefined();
  });

  test('a context holds any number of hooks', async () => {
    const hooks = Array.from({ length: 100 }, (_, i) => createHook({ data: () => i }));
    const read = await runHookContext(() => {
      hooks.forEach(([, update], i) => i % 2 && update((n) => -n));
      return hooks.map(([use]) => use());
    });
    expect(read).toEqual(hooks.map((_, i) => (i % 2 ? -i : i)));
  });

  test.each([
    [undefined, /options of createHook must be an object like \{ data/],
    ['x', /must be an object/],
    [() => 1, /must be an object.*but is a function/],
    [
      { name: 'useX', data: { total: 0 } },
      /"data" of createHook \(useX\) must be a function that returns/,
    ],
    [{ execute: 1 }, /"execute".*a function/],
    [{ scope: 'app' }, /'context' or 'process'/],
    [{ exec() {} }, /no option "exec". Use one of: data, execute/],
  ])('refuses the options %p', (options, message) => {
    expect(() => createHook(options)).toThrow(withCode('HOOK_INVALID_ARGUMENT', message));
  });
});

describe('cycles', () => {
  const cycle = (chain) => withCode('HOOK_CYCLE', chain);

  test('one that appears only in a later context is found too', async () => {
    let isCyclic = false;
    const [useA] = createHook({ name: 'useA', data: () => useB() });
    const [useB] = createHook({ name: 'useB', data: () => isCyclic && useA() });
    expect([await runHookContext(useA), await runHookContext(useA)]).toEqual([false, false]);
    isCyclic = true;
    await expect(runHookContext(useA)).rejects.toEqual(cycle('useA -> useB'));
  });

  test('a data that has once given a promise is followed past its awaits from then on', async () => {
    const results = [() => 1, async () => 2, () => 3, () => sleep(1).then(useA)];
    const [useA] = createHook({ name: 'useA', data: () => results.shift()() });
    for (const value of [1, 2, 3]) expect(await runHookContext(useA)).toBe(value);
    await expect(runHookContext(useA)).rejects.toEqual(cycle('useA -> useA'));
  });

  test('of data name both hooks', () => {
    const [useA] = createHook({ name: 'useA', data: () => useB() });
    const [useB] = createHook({ name: 'useB', data: () => useA() });
    expect(useA).toThrow(cycle(': useA -> useB -> useA\\.'));
    expect(useB).toThrow(cycle(': useB -> useA -> useB\\.'));
  });

  test('through an execute, or of executes alone', () => {
    const [useA] = createHook({ name: 'useA', data: () => useB() });
    const [useB] = createHook({ name: 'useB', execute: () => useA() });
    const [useC] = createHook({ name: 'useC', execute: () => useD() });
    const [useD] = createHook({ name: 'useD', execute: () => useC() });
    expect(useA).toThrow(cycle(': useA -> useB -> useA\\.'));
    expect(useC).toThrow(cycle(': useC -> useD -> useC\\.'));
  });

  test('after an await reject, and do not hang', async () => {
    const [useA] = createHook({ name: 'useA', data: async () => (await sleep(1), useB()) });
    const [useB] = createHook({ name: 'useB', data: async () => (await sleep(1), useA()) });
    await expect(runHookContext(useA)).rejects.toEqual(cycle(': useA -> useB -> useA\\.'));
  });

  test('are not seen in recursion that ends, nor in work that a finished data left behind', async () => {
    const [useSum] = createHook({ execute: (_, n) => n && n + useSum(n - 1) });
    expect(useSum(100)).toBe(5050);
    const [use] = createHook({ data: async () => ({ later: sleep(2).then(() => use()) }) });
    const state = await use();
    expect(await state.later).toBe(state);
  });
});

describe('contexts', () => {
  const [useValue, updateValue] = createHook({ data: () => 'fresh' });

  test('runHookContext calls at once, and always gives a promise', async () => {
    let called = false;
    const result = runHookContext(() => (called = true));
    expect(called).toBe(true);
    expect(result).toBeInstanceOf(Promise);
    await expect(
      runHookContext(() => {
        throw new Error('sync');
      }),
    ).rejects.toThrow('sync');
    await expect(runHookContext('x')).rejects.toEqual(withCode('HOOK_INVALID_ARGUMENT'));
  });

  test('a lazy thenable starts in the context', async () => {
    const lazy = { then: (resolve) => resolve(useValue()) };
    expect(await runHookContext(() => (updateValue('inside'), lazy))).toBe('inside');
  });

  test('a context sees neither the global context nor the one around it', async () => {
    updateValue('global');
    await runHookContext(async () => {
      expect(useValue()).toBe('fresh');
      updateValue('outer');
      expect(await runHookContext(useValue)).toBe('fresh');
      expect(runInGlobalContext(() => [useValue(), hasHookContext()])).toEqual(['global', false]);
      expect([useValue(), hasHookContext()]).toEqual(['outer', true]);
    });
    expect(hasHookContext()).toBe(false);
  });

  test('resetGlobalContext empties at once, and takes no parameter that Jest would fill', () => {
    updateValue('global');
    expect(resetGlobalContext()).toBeInstanceOf(Promise);
    expect(useValue()).toBe('fresh');
    expect(resetGlobalContext).toHaveLength(0);
  });
});

test('instanceof tells the errors apart, and a subclass from its parent', () => {
  class Expired extends UnauthorizedError {}
  expect(new Expired()).toBeInstanceOf(UnauthorizedError);
  expect(new Expired()).toBeInstanceOf(Expired);
  expect(new ValidationError([])).toBeInstanceOf(HookError);
  expect(new UnauthorizedError()).not.toBeInstanceOf(Expired);
  expect(new UnauthorizedError()).not.toBeInstanceOf(ValidationError);
  expect(new Error()).not.toBeInstanceOf(HookError);
});
