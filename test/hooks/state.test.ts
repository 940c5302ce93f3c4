import { readFileSync } from 'node:fs';
import { describe, expect, jest, test } from '@jest/globals';
import * as hooks from 'hookscope';
import DefaultExport, { MonoContext } from 'hookscope/mono-context';
import { isolate, sleep, withCode } from '../support/helpers';

isolate();
const { runHookContext, useCount, getCount, updateCount, useState, useStateValue, updateState } =
  hooks;
const spyOnWarn = () => jest.spyOn(console, 'warn').mockImplementation(() => {});

describe.each([
  ['the hooks', { ...hooks, count: useCount, getState: useState, setState: updateState }],
  ['MonoContext, unbound', MonoContext],
  ['an instance of MonoContext', new MonoContext(true)],
])('%s', (_, { count, getCount, resetCount, resetAllCounts, getState, setState, resetState }) => {
  test('counts each key apart', () => {
    expect([
      count(),
      count(),
      count('a'),
      count(''),
      count(),
      getCount('a'),
      getCount('b'),
    ]).toEqual([1, 2, 1, 1, 3, 1, 0]);
    expect(getState().counts).toEqual({ a: 1, '': 1 });
    expect(() => count({})).toThrow(withCode('HOOK_INVALID_ARGUMENT', 'a string'));
  });

  test.each(['constructor', '__proto__', 'toString'])('counts %s like any other key', (key) => {
    expect([getCount(key), count(key)]).toEqual([0, 1]);
    expect(Object.entries(getState().counts)).toEqual([[key, 1]]);
  });

  test('resets one count, or all', () => {
    for (const key of [undefined, 'a', 'b']) count(key);
    resetCount('a');
    expect([getCount(), getState().counts]).toEqual([1, { b: 1 }]);
    resetCount();
    expect([count(), getState().counts]).toEqual([1, { b: 1 }]);
    resetAllCounts();
    expect([getCount(), getState().counts]).toEqual([0, {}]);
  });

  test('merges values, and hands out snapshots', () => {
    const before = setState({ a: 1, b: 1 });
    expect(setState((state) => ({ b: state.b + 1 }))).toMatchObject({ a: 1, b: 2 });
    before.a = 9;
    before.counts.x = 9;
    before.stateCreatedAt.setTime(0);
    expect([before.b, getState().a, getCount('x')]).toEqual([1, 1, 0]);
    expect(getState().stateCreatedAt.getTime()).toBeGreaterThan(0);
  });

  test('only storing a value moves stateUpdatedAt', async () => {
    const { stateCreatedAt, stateUpdatedAt } = getState();
    await sleep(5);
    count('a');
    expect(setState({})).toMatchObject({ stateCreatedAt, stateUpdatedAt });
    const stored = setState({ a: undefined });
    expect(stored.stateUpdatedAt.getTime()).toBeGreaterThan(stateUpdatedAt.getTime());
    expect(stored.stateCreatedAt).toEqual(stateCreatedAt);
  });

  test('warns of each reserved key, unless a snapshot is spread back unchanged', () => {
    const warn = spyOnWarn();
    const old = getState();
    count('a');
    setState({ ...old, x: 1 });
    setState((state) => ({ ...state, y: 1 }));
    expect(warn).not.toHaveBeenCalled();
    old.counts.a = 7;
    const state = setState({
      counts: old.counts,
      stateCreatedAt: 1,
      stateUpdatedAt: new Date(0),
      z: 1,
    });
    expect(warn.mock.calls.map(([text]) => /"(\w+)"/.exec(text)[1])).toEqual([
      'counts',
      'stateCreatedAt',
      'stateUpdatedAt',
    ]);
    expect(state).toMatchObject({
      counts: { a: 1 },
      stateCreatedAt: old.stateCreatedAt,
      x: 1,
      y: 1,
      z: 1,
    });
  });

  test('resetState keeps the counts', () => {
    count('a');
    setState({ a: 1 });
    resetState();
    expect(getState()).not.toHaveProperty('a');
    expect(getCount('a')).toBe(1);
  });

  test.each([null, 'text', [[1]], async () => ({})])(
    'refuses the update %p, and keeps the state',
    (update) => {
      setState({ a: 1 });
      expect(() => setState(update)).toThrow(withCode('HOOK_INVALID_ARGUMENT', 'an object'));
      expect(getState().a).toBe(1);
    },
  );

  test('is cleared by resetGlobalContext', () => {
    count();
    setState({ a: 1 });
    hooks.resetGlobalContext();
    expect([getCount(), getState().a]).toEqual([0, undefined]);
  });
});

test('each context counts from 1, and updateCount leaves the keyed counts alone', async () => {
  const play = () => [
    useCount(),
    useCount('a'),
    updateCount({ count: 50 }),
    useCount(),
    getCount('a'),
  ];
  for (const result of await Promise.all([runHookContext(play), runHookContext(play)])) {
    expect(result).toEqual([1, 1, undefined, 51, 1]);
  }
  updateCount(({ count }) => ({ count: count + 2 }));
  expect(getCount()).toBe(2);
  expect(() => updateCount(50)).toThrow(withCode('HOOK_INVALID_ARGUMENT', 'count: 50'));
});

test("a context that inherits keeps its updates of the state from its parent's", () =>
  runHookContext(async () => {
    updateState({ a: 1 });
    expect(await runHookContext(() => updateState({ b: 2 }), { inherit: true })).toMatchObject({
      a: 1,
      b: 2,
    });
    expect(useState()).not.toHaveProperty('b');
  }));

describe('MonoContext', () => {
  test('is the same in every context, and apart from the hooks', async () => {
    await runHookContext(() => (MonoContext.count('a'), MonoContext.setState({ b: 2 })));
    expect(
      await runHookContext(() => [MonoContext.count('a'), MonoContext.getStateValue('b')]),
    ).toEqual([2, 2]);
    expect([getCount('a'), MonoContext.getStateValue('constructor')]).toEqual([0, undefined]);
  });

  test('has one instance, and warns that it is needless unless told not to', () => {
    const warn = spyOnWarn();
    const quiet = new MonoContext(true);
    expect(warn).not.toHaveBeenCalled();
    expect(new DefaultExport()).toBe(quiet);
    expect(warn).toHaveBeenCalledWith(expect.stringContaining('needless'));
  });

  test("has the package's version", () => {
    expect(MonoContext.version).toBe(JSON.parse(readFileSync('package.json', 'utf8')).version);
  });
});

test('useStateValue and getStateValue give stored values alone', () =>
  runHookContext(() => {
    const values = { plan: 'pro', find: Math.max, off: false };
    updateState(values);
    MonoContext.setState(values);
    for (const read of [useStateValue, MonoContext.getStateValue]) {
      const keys = ['plan', 'find', 'off', 'missing', 'constructor', '__proto__'];
      expect(keys.map((key) => read(key))).toEqual([
        'pro',
        Math.max,
        false,
        undefined,
        undefined,
        undefined,
      ]);
    }
    expect([MonoContext.getStateValue('counts'), useStateValue('counts')]).toEqual([{}, undefined]);
  }));
