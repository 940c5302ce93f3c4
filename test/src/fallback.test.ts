import { expect, test } from '@jest/globals';
import {
  configureHooks,
  createHook,
  createHookContext,
  onCleanup,
  runInGlobalContext,
  updateState,
  useBearerToken,
  withHook,
} from 'hookscope';
import { isolate, reactionTo, withCode } from '../support/helpers';

const seen = isolate();
const [usePlain, updatePlain] = createHook({ name: 'usePlain', data: () => 1 });
const [useSecret, updateSecret] = createHook({ name: 'useSecret', sensitive: true, data: () => 1 });

async function serving(fn) {
  const context = createHookContext();
  try {
    return await fn();
  } finally {
    await context.close();
  }
}

const outcome = (fn) => reactionTo(fn, seen, 'works');

test.each([
  ['warn', ['works', 'works'], ['warns', 'HOOK_NO_CONTEXT']],
  ['allow', ['works', 'works'], ['works', 'HOOK_NO_CONTEXT']],
  ['throw', ['HOOK_NO_CONTEXT', 'HOOK_NO_CONTEXT'], ['HOOK_NO_CONTEXT', 'HOOK_NO_CONTEXT']],
])("fallback: '%s'", async (fallback, idle, inFlight) => {
  configureHooks({ fallback });
  const outcomes = () => [usePlain, useSecret].map(outcome);
  expect(outcomes()).toEqual(idle);
  expect(await serving(outcomes)).toEqual(inFlight);
  expect(await serving(() => runInGlobalContext(outcomes))).toEqual(['works', 'works']);
  expect(outcomes()).toEqual(idle);
});

test('writes and cleanups follow the same rules, with one warning per hook', () =>
  serving(() => {
    updatePlain(2);
    updatePlain(3);
    usePlain();
    updateState({ a: 1 });
    onCleanup(() => {});
    expect(seen.warnings()).toEqual(
      ['usePlain', 'useState', 'onCleanup'].map((name) =>
        withCode('HOOK_NO_CONTEXT', `^${name}.*bindHookContext`),
      ),
    );
    expect(() => updateSecret(2)).toThrow(withCode('HOOK_NO_CONTEXT', '^useSecret'));
  }));

test('the warning points at the caller, also through a built-in hook', () =>
  serving(function culprit() {
    useBearerToken();
    expect(seen.warnings()[0].detail.split('\n')[0]).toMatch(/culprit.*fallback\.test\.ts/);
  }));

test('neither a data nor an override hides a lost context', () =>
  serving(() => {
    configureHooks({ fallback: 'allow' });
    const [useWrapper] = createHook({ data: useSecret });
    expect(outcome(useWrapper)).toBe('HOOK_NO_CONTEXT');
    expect(outcome(() => withHook(usePlain, 2, useSecret))).toBe('HOOK_NO_CONTEXT');
    expect(runInGlobalContext(useWrapper)).toBe(1);
  }));

test('configureHooks refuses what it does not know', () => {
  expect(() => configureHooks({ fallback: 'ignore' })).toThrow(
    withCode('HOOK_INVALID_ARGUMENT', "'warn' or 'allow' or 'throw'"),
  );
});
