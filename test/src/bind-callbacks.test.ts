import { EventEmitter, once } from 'node:events';
import { expect, jest, test } from '@jest/globals';
import {
  bindCallbacks,
  createHook,
  createHookContext,
  hasHookContext,
  runHookContext,
  withHook,
} from 'hookscope';
import pLimit from 'p-limit';
import { isolate, sleep, withCode } from '../support/helpers';

isolate();
const [useId, updateId] = createHook({ name: 'useId' });
const open = [];
const closeAll = () => Promise.all(open.splice(0).map((context) => context.close()));

function contexts(...ids) {
  return ids.map((id) => {
    const context = createHookContext();
    context.run(() => updateId(id));
    open.push(context);
    return context.run;
  });
}
const closing = (fn) => () => Promise.resolve().then(fn).finally(closeAll);

class Pool {
  #waiting = [];
  Client = class {};
  get size() {
    return this.#waiting.length;
  }
  set first(callback) {
    this.#waiting.unshift(callback);
  }
  query(...args) {
    this.#waiting.push(args.at(-1));
    this.hadContext = hasHookContext();
    return this;
  }
  flush() {
    return this.#waiting.splice(0).map((callback) => callback());
  }
  echo(value) {
    return value;
  }
}

test(
  "a callback runs in its caller's context, with its overrides, and the method in none",
  closing(() => {
    const pool = bindCallbacks(new Pool());
    const [a, b] = contexts('a', 'b');
    a(() => pool.query('text', useId).query(useId));
    b(() => withHook(useId, 'over', () => pool.query(useId)));
    expect([pool.hadContext, b(() => pool.flush())]).toEqual([false, ['a', 'a', 'over']]);
  }),
);

test('the view behaves as the object does', () => {
  const original = new Pool();
  const pool = bindCallbacks(original);
  pool.first = () => 'set';
  expect([pool instanceof Pool, pool.constructor, pool.Client, pool.size]).toEqual([
    true,
    Pool,
    original.Client,
    1,
  ]);
  expect([pool.query(() => {}) === pool, pool.query === pool.query, pool.query.name]).toEqual([
    true,
    true,
    'query',
  ]);
  expect([pool.echo(Pool), pool.echo((a, b) => a + b).length]).toEqual([Pool, 2]);

  const spy = jest.spyOn(pool, 'flush');
  expect([pool.flush()[0], spy.mock.calls.length]).toEqual(['set', 1]);
  spy.mockRestore();
  expect(original.flush).toBe(Pool.prototype.flush);

  const { flush } = pool;
  pool.flush = () => 'by hand';
  expect(pool.flush()).toBe('by hand');
  pool.flush = flush;
  expect(original.flush).toBe(Pool.prototype.flush);
});

test(
  'a frozen object, and a limiter that is itself a function',
  closing(async () => {
    const frozen = bindCallbacks(Object.freeze({ run: (fn) => [hasHookContext(), fn()] }));
    const limit = bindCallbacks(pLimit(1));
    const all = contexts('a', 'b', 'c');
    expect(all[0](() => frozen.run(useId))).toEqual([false, 'a']);
    expect(await Promise.all(all.map((run) => run(() => limit(() => sleep(1, useId())))))).toEqual([
      'a',
      'b',
      'c',
    ]);
    limit.clearQueue();
    expect(limit.activeCount).toBe(0);
  }),
);

test.each([
  ['on', 'off'],
  ['once', 'removeListener'],
  ['prependListener', 'off'],
])("%s and %s: a context removes its own listener, or another's if it has none", (add, remove) =>
  closing(() => {
    const bus = bindCallbacks(new EventEmitter());
    const heard = [];
    const listener = () => heard.push(useId());
    const [a, b, c] = contexts('a', 'b', 'c');
    for (const run of [a, b]) run(() => bus[add]('news', listener)[add]('other', listener));
    a(() => bus[remove]('news', listener));
    c(() => bus[remove]('other', listener)[remove]('other', listener));
    expect([bus.listenerCount('news', listener), bus.listenerCount('other')]).toEqual([1, 0]);
    c(() => bus.emit('news'));
    expect(heard).toEqual(['b']);
  })(),
);

test("a listener that was added to the emitter itself can be removed, and Node's once works", async () => {
  const [original, listener] = [new EventEmitter(), () => {}];
  const bus = bindCallbacks(original.on('news', listener));
  const heard = once(bus.off('news', listener), 'news');
  bus.emit('news', 1);
  expect([await heard, bus.eventNames()]).toEqual([[1], []]);
});

test(
  'an EventTarget, and a list with subscribe and unsubscribe',
  closing(() => {
    const [a, b] = contexts('a', 'b');
    const heard = [];
    const listener = () => heard.push(useId());
    const target = bindCallbacks(new EventTarget());
    for (const run of [a, a, b]) run(() => target.addEventListener('news', listener));
    target.dispatchEvent(new Event('news'));
    target.removeEventListener('news', listener);
    target.dispatchEvent(new Event('news'));
    expect(heard).toEqual(['a', 'b']);

    const all = new Set();
    const store = bindCallbacks({
      subscribe: (fn) => all.add(fn),
      unsubscribe: (fn) => all.delete(fn),
    });
    const other = () => {};
    a(() => store.subscribe(other));
    expect([b(() => store.unsubscribe(other)), all.size]).toEqual([true, 0]);
  }),
);

test.each([undefined, 'pool', Promise.resolve({})])('%p is refused', (value) => {
  expect(() => bindCallbacks(value)).toThrow(withCode('HOOK_INVALID_ARGUMENT', 'a pool'));
});

test(
  'the functions of a batch are bound, and any other array is passed as it is',
  closing(() => {
    const [a, b] = contexts('a', 'b');
    const pool = bindCallbacks(new Pool());
    const batch = a(() => pool.echo([useId, useId]));
    expect(b(() => batch.map((task) => task()))).toEqual(['a', 'a']);
    for (const other of [[], [useId, 1]]) expect(pool.echo(other)).toBe(other);
  }),
);

test('the object is given back as its view: by a getter, by an async method, and as `this`', async () => {
  class Client extends EventEmitter {
    get self() {
      return this;
    }
    async connect() {
      return this;
    }
  }
  const client = bindCallbacks(new Client());
  for (const given of [client.self, await client.connect(), bindCallbacks(client)])
    expect(given === client).toBe(true);

  client.on('news', function listener() {
    this.off('news', listener);
  });
  client.emit('news');
  expect(client.listenerCount('news')).toBe(0);
});

test(
  "a function's view can be bound, and a callback keeps its members",
  closing(async () => {
    const limit = bindCallbacks(pLimit(1)).bind(null);
    const tasks = contexts('a', 'b').map((run) => run(() => limit(() => sleep(1).then(useId))));
    expect(await Promise.all(tasks)).toEqual(['a', 'b']);
    expect(bindCallbacks(new Pool()).echo(Object.assign(() => {}, { id: 7 })).id).toBe(7);
  }),
);

test.each(['on', 'off'])(
  "`off` removes its own request's listener when `%s` was called in a child context",
  (inChild) =>
    closing(async () => {
      const [bus, heard] = [bindCallbacks(new EventEmitter()), []];
      const listener = () => heard.push(useId());
      const call = (method) => {
        const act = () => void bus[method]('news', listener);
        return method === inChild ? runHookContext(act, { inherit: true }) : act();
      };
      const [a, b] = contexts('a', 'b');
      await a(() => call('on'));
      b(() => bus.on('news', listener));
      await a(() => call('off'));
      bus.emit('news');
      expect(heard).toEqual(['b']);
    })(),
);
