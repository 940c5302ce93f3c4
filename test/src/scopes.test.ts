import { afterEach, describe, expect, jest, test } from '@jest/globals';
import {
  bindHookContext,
  createHook,
  createHookContext,
  hasHookContext,
  onCleanup,
  resetGlobalContext,
  runHookContext,
  runInGlobalContext,
  withHook,
} from 'hookscope';
import pLimit from 'p-limit';
import { isolate, sleep, withCode } from '../support/helpers';

const loud = isolate();
const [useId, updateId] = createHook({ name: 'useId', data: () => 'none' });
const as = (id, fn) => runHookContext(() => (updateId(id), fn()));
const inherit = (fn) => runHookContext(fn, { inherit: true });
const ids = Array.from({ length: 20 }, (_, i) => i);

describe('withHook', () => {
  test('overrides one hook for all that it starts, and returns the result', async () => {
    await as('outer', async () => {
      expect(withHook(useId, 'sync', useId)).toBe('sync');
      const both = ['a', 'b'].map((id) => withHook(useId, id, () => sleep(1).then(useId)));
      expect(useId()).toBe('outer');
      expect(await Promise.all(both)).toEqual(['a', 'b']);
      expect(withHook(useId, 'x', () => (updateId('y'), useId()))).toBe('y');
      expect(useId()).toBe('outer');
    });
  });

  test("leaves the other hooks the context's, and their data never sees it", async () => {
    const [useCopy] = createHook({ data: async () => [useId(), await sleep(1).then(useId)] });
    const [useOther, updateOther] = createHook({});
    const check = async () => {
      updateId('outer');
      const copy = withHook(useId, 'override', () => (updateOther(1), useCopy()));
      expect(await copy).toEqual(['outer', 'outer']);
      expect([useCopy(), useOther()]).toEqual([copy, 1]);
    };
    await runHookContext(check);
    await check();
  });

  test('opens no context, and takes only a hook', () => {
    expect(withHook(useId, 1, hasHookContext)).toBe(false);
    expect(() => withHook(updateId, 1, useId)).toThrow(withCode('HOOK_INVALID_ARGUMENT', 'useX'));
  });
});

describe('inherit', () => {
  test('reads through, whichever uses a hook first, and keeps its updates', async () => {
    const [useObject] = createHook({ data: () => ({ madeFor: useId() }) });
    await as('parent', async () => {
      const object = await inherit(
        () => (
          updateId((id) => `${id}'s child`),
          expect(useId()).toBe("parent's child"),
          useObject()
        ),
      );
      expect(useObject()).toBe(object);
      expect([object.madeFor, useId()]).toEqual(['parent', 'parent']);
    });
  });

  test('has its own hooks with dispose', async () => {
    let made = 0;
    const disposed = [];
    const [useResource] = createHook({ data: () => ++made, dispose: (n) => disposed.push(n) });
    await runHookContext(async () => {
      expect([useResource(), await inherit(useResource), useResource()]).toEqual([1, 2, 1]);
      expect(disposed).toEqual([2]);
      expect(await withHook(useResource, 9, () => inherit(useResource))).toBe(9);
    });
    expect(disposed).toEqual([2, 1]);
  });

  test('never sees the global context', async () => {
    updateId('global');
    expect(await inherit(useId)).toBe('none');
  });
});

describe("scope: 'process'", () => {
  test('has one state, made outside any context and disposed of by a reset', async () => {
    const log = [];
    const [usePool, updatePool] = createHook({
      scope: 'process',
      data: () => (onCleanup(() => log.push('cleanup')), { inContext: hasHookContext() }),
      dispose: () => log.push('dispose'),
    });
    const pool = await runHookContext(usePool);
    expect(pool).toEqual({ inContext: false });
    expect(await runHookContext(usePool)).toBe(pool);
    expect(withHook(usePool, 'fake', usePool)).toBe('fake');
    await runHookContext(() => updatePool('other'));
    expect([usePool(), log]).toEqual(['other', []]);
    await resetGlobalContext();
    expect(log).toEqual(['dispose', 'cleanup']);
  });

  test('cannot capture a per-context hook, before an await or after', async () => {
    const captive = withCode('HOOK_CAPTIVE_DEPENDENCY', 'usePool -> useId');
    for (const data of [useId, () => sleep(1).then(useId)]) {
      const [usePool] = createHook({ name: 'usePool', scope: 'process', data });
      await expect(as('request', usePool)).rejects.toEqual(captive);
      await expect(runInGlobalContext(async () => usePool())).rejects.toEqual(captive);
    }
  });

  test("can use other process-scoped hooks, and its execute the caller's context", async () => {
    const [useUrl] = createHook({ scope: 'process', data: () => 'url' });
    const [usePool] = createHook({
      scope: 'process',
      data: useUrl,
      execute: (url) => `${url} for ${useId()}`,
    });
    expect(await as('A', usePool)).toBe('url for A');
  });
});

describe('bindHookContext', () => {
  /** Like `as`, but the context stays open until the test has ended. */
  function openAs(id, fn) {
    const context = createHookContext();
    open.push(context);
    return context.run(() => (updateId(id), fn()));
  }
  const open = [];
  afterEach(() => Promise.all(open.splice(0).map((context) => context.close())));

  test('keeps this, arguments and length', async () => {
    const bound = openAs('A', () =>
      bindHookContext(function (a, b) {
        return [this, a, b, useId()];
      }),
    );
    expect(bound).toHaveLength(2);
    expect(await as('B', () => bound.call('this', 1, 2))).toEqual(['this', 1, 2, 'A']);
    expect(await as('B', bindHookContext(hasHookContext))).toBe(false);
    expect(() => bindHookContext([])).toThrow(withCode('HOOK_INVALID_ARGUMENT'));
  });

  test('task i of twenty sees id i in a queue of concurrency 1', async () => {
    const limit = pLimit(1);
    expect(
      await Promise.all(
        ids.map((id) => as(id, () => limit(bindHookContext(() => sleep(1).then(useId))))),
      ),
    ).toEqual(ids);
  });

  test('task i of twenty sees id i in a pool of one, where unbound ones are crossed', async () => {
    const share = (bind) => {
      const waiting = [];
      const serve = () => setTimeout(() => (waiting.shift()(), waiting.length && serve()));
      const acquire = (callback) => waiting.push(callback) === 1 && serve();
      return Promise.all(
        ids.map((id) =>
          as(id, () => new Promise((resolve) => acquire(bind(() => resolve(useId()))))),
        ),
      );
    };
    expect(await share(bindHookContext)).toEqual(ids);
    expect(await share((fn) => fn)).toEqual(ids.map(() => 0));
    expect(loud.warnings()).toEqual([withCode('HOOK_CONTEXT_CLOSED')]);
  });

  test.each([
    ['generator', (generate) => generate()],
    ['iterable', (generate) => ({ [Symbol.asyncIterator]: generate })],
  ])('an async %s made in A and pulled from B sees A', async (_, make) => {
    const seen = jest.fn();
    async function* generate() {
      try {
        for (;;) yield await sleep(1).then(useId);
      } finally {
        seen(useId());
      }
    }
    const iterable = openAs('A', () => bindHookContext(make(generate)));
    await as('B', async () => {
      for await (const id of iterable) if (seen(id, useId()) || seen.mock.calls.length === 2) break;
    });
    expect(seen.mock.calls).toEqual([['A', 'B'], ['A', 'B'], ['A']]);
  });
});

test('createHookContext with inherit reads through to where it was made, and keeps its updates', () =>
  runHookContext(async () => {
    const [useTenant, updateTenant] = createHook({ data: () => 'none' });
    updateTenant('acme');
    const child = createHookContext({ inherit: true });
    expect(await runHookContext(() => child.run(useTenant))).toBe('acme');
    child.run(() => updateTenant('zeta'));
    expect([child.run(useTenant), useTenant()]).toEqual(['zeta', 'acme']);
    await child.close();
  }));

test('createHookContext ignores what it is passed as a callback, but no misspelt option', async () => {
  const contexts = [
    ...[{ id: 1 }, 'a'].map(createHookContext),
    ...Array.from({ length: 2 }, createHookContext),
    await Promise.resolve(7).then(createHookContext),
  ];
  await Promise.all(contexts.map((context) => context.close()));
  expect(() => createHookContext({ inherits: true })).toThrow(/no option "inherits"/);
});
