import { describe, expect, jest, test } from '@jest/globals';
import {
  configureHooks,
  createHook,
  createHookContext,
  onCleanup,
  resetGlobalContext,
  runHookContext,
  waitUntil,
} from 'hookscope';
import { gate, isolate, sleep, until, withCode } from '../support/helpers';

const seen = isolate();
const closed = withCode('HOOK_CONTEXT_CLOSED');
const fail = (message) => () => {
  throw new Error(message);
};
const messages = () => seen.errors().map(({ message }) => message);

describe('cleanups', () => {
  test('run once, last in first out, one at a time, in the context', async () => {
    const log = [];
    const [useName, updateName] = createHook({});
    const slow = async (label) => {
      log.push(`${label} starts`);
      await sleep(2);
      log.push(`${label} ends in ${useName()}`);
    };
    const [useResource] = createHook({ data: () => 'resource', dispose: slow });
    await runHookContext(() => {
      updateName('A');
      useResource();
      useResource();
      onCleanup(() => slow('other'));
    });
    expect(log).toEqual([
      'other starts',
      'other ends in A',
      'resource starts',
      'resource ends in A',
    ]);
  });

  test('dispose gets the resolved value, skips a rejection, and leaves an update to its giver', async () => {
    const dispose = jest.fn();
    const [useResolved] = createHook({ data: () => sleep(2, 'resolved'), dispose });
    const [useRejected] = createHook({ data: async () => fail('no')(), dispose });
    const [useMade, updateMade] = createHook({ data: () => 'made', dispose });
    await runHookContext(() => updateMade('given'));
    await runHookContext(() => {
      useResolved();
      useRejected();
      useMade();
      updateMade('given');
    });
    expect(dispose.mock.calls).toEqual([['made'], ['resolved']]);
  });

  test('what an async data acquires after an await is released after it', async () => {
    const log = [];
    const dispose = (name) => log.push(name);
    const [useConnection] = createHook({ data: () => 'connection', dispose });
    const [useCursor] = createHook({
      data: async () => (await sleep(1), useConnection(), 'cursor'),
      dispose,
    });
    await runHookContext(useCursor);
    expect(log).toEqual(['cursor', 'connection']);
  });

  test('a cleanup may acquire more, but not use what is already disposed of', async () => {
    const dispose = jest.fn();
    const [useLate] = createHook({ data: () => 'late', dispose });
    const [useGone] = createHook({ data: () => 'gone', dispose });
    await runHookContext(() => {
      onCleanup(() => {
        useLate();
        expect(useGone).toThrow(closed);
      });
      useGone();
    });
    expect(dispose.mock.calls).toEqual([['gone'], ['late']]);
  });

  test('a failure stops no other, and the first reaches the caller', async () => {
    const last = jest.fn();
    const run = runHookContext(() =>
      [last, fail('second'), fail('first')].forEach((fn) => onCleanup(fn)),
    );
    await expect(run).rejects.toThrow('first');
    expect(last).toHaveBeenCalledTimes(1);
    expect(messages()).toEqual(['second']);
  });

  test("a failure does not hide the callback's error", async () => {
    await expect(
      runHookContext(() => (onCleanup(fail('cleanup')), fail('callback')())),
    ).rejects.toThrow('callback');
    expect(messages()).toEqual(['cleanup']);
  });

  test('errors become process warnings with no onError, or with one that fails', async () => {
    const report = () => runHookContext(() => waitUntil(Promise.reject(new Error('lost'))));
    configureHooks({ onError: undefined });
    await report();
    expect(seen.warnings()).toEqual([withCode('HOOK_UNHANDLED_ERROR', 'lost')]);
    configureHooks({ onError: fail('broken') });
    await report();
    await sleep(0);
    expect(seen.warnings()).toEqual([
      withCode('HOOK_UNHANDLED_ERROR', 'lost'),
      withCode('HOOK_UNHANDLED_ERROR', 'broken'),
    ]);
  });

  test('of the global context run on a reset, in the context that they belong to', async () => {
    const [useName, updateName] = createHook({});
    const log = [];
    updateName('old');
    onCleanup(async () => (await sleep(1), log.push(useName())));
    const reset = resetGlobalContext();
    updateName('new');
    await reset;
    expect([log, useName()]).toEqual([['old'], 'new']);
  });
});

test('waitUntil holds off the cleanups, also for work that it starts in turn', async () => {
  const log = [];
  await runHookContext(() => {
    onCleanup(() => log.push('cleanup'));
    waitUntil(sleep(2).then(() => waitUntil(sleep(2).then(() => log.push('nested')))));
    waitUntil(Promise.reject(new Error('background')));
  });
  expect(log).toEqual(['nested', 'cleanup']);
  expect(messages()).toEqual(['background']);
  expect(() => waitUntil(() => {})).toThrow(withCode('HOOK_INVALID_ARGUMENT', 'a promise'));
});

describe('createHookContext', () => {
  test('can be entered again, and closes once', async () => {
    const [useList] = createHook({ data: () => [] });
    const context = createHookContext();
    const release = gate();
    const cleanup = jest.fn(() => release);
    context.run(() => (useList().push(1), onCleanup(cleanup)));
    expect(context.run(useList)).toEqual([1]);
    const closing = context.close();
    expect(context[Symbol.asyncDispose]()).toBe(closing);
    await until(() => cleanup.mock.calls.length > 0);
    release.open();
    await closing;
    expect(cleanup).toHaveBeenCalledTimes(1);
  });

  test('after the close, plain state is readable and nothing can be acquired', async () => {
    const [usePlain, updatePlain] = createHook({});
    const [useUsed] = createHook({ name: 'useUsed', data: () => 1, dispose() {} });
    const [useUnused] = createHook({ data: () => 1, dispose() {} });
    const context = createHookContext();
    context.run(() => (updatePlain('kept'), useUsed()));
    await context.close();

    const release = jest.fn();
    context.run(() => {
      expect(usePlain()).toBe('kept');
      expect(useUsed).toThrow(withCode('HOOK_CONTEXT_CLOSED', 'useUsed.*waitUntil'));
      expect(useUnused).toThrow(closed);
      expect(() => waitUntil(Promise.resolve())).toThrow(closed);
      expect(() => onCleanup(release)).toThrow(closed);
    });
    expect(release).toHaveBeenCalledTimes(1);
  });
});
