import { once } from 'node:events';
import { createServer } from 'node:http';
import { describe, expect, jest, test } from '@jest/globals';
import * as h from 'hookscope';
import { pino } from 'pino';
import { WebSocket, WebSocketServer } from 'ws';
import { isolate, reactionTo, sleep, withCode } from '../support/helpers';
import { servers } from '../support/serve';

const seen = isolate();
const { start } = servers();
const [usePlain, updatePlain] = h.createHook({ name: 'usePlain', data: () => 1 });
const [useSecret, updateSecret] = h.createHook({
  name: 'useSecret',
  sensitive: true,
  data: () => 1,
});
const [useTenant] = h.createPropagatedHook({ key: 'tenant' });
const [usePool] = h.createHook({ scope: 'process', data: () => 1 });
const [useLog] = h.createLoggerHook(pino({ enabled: false }));

async function closedContext(prepare = () => {}) {
  const context = h.createHookContext();
  context.run(prepare);
  await context.close();
  return context;
}

const outcome = (fn) => reactionTo(fn, seen, 'silent');

const serving = (fn) => h.runHookContext(fn);
const logging = () => {
  jest.spyOn(console, 'info').mockImplementation(() => {});
  h.useLogger().info('late');
  return [useLog(), h.getLogFields(), h.useRequestId()];
};

describe.each([
  ['by default', {}, 'warns', 'silent'],
  ['with strict', { strict: true }, 'HOOK_CONTEXT_CLOSED', 'warns'],
  ["with fallback 'allow'", { fallback: 'allow' }, 'silent', 'silent'],
  ['with both', { strict: true, fallback: 'allow' }, 'HOOK_CONTEXT_CLOSED', 'silent'],
])('in a closed context, %s', (_, config, loud, quiet) => {
  test.each([
    ['a plain hook', () => usePlain(), quiet, loud],
    ['an override', () => h.withHook(usePlain, 2, usePlain), quiet, loud],
    ['a built-in hook', () => h.useHeaders(), quiet, loud],
    ['a sensitive hook', () => useSecret(), loud, loud],
    ['a propagated hook', () => useTenant(), loud, loud],
    ['exportContext', () => h.exportContext(), loud, loud],
    ['an update', () => updatePlain(2), loud, loud],
    ['a set', () => updatePlain.set(2), loud, loud],
    ['a process-scoped hook', () => usePool(), 'silent', 'silent'],
    ['logging', logging, 'silent', 'silent'],
  ])('%s', async (_, use, alone, beside) => {
    const results = [];
    for (const prepare of [use, undefined]) {
      for (const around of [(fn) => fn(), serving]) {
        await h.resetGlobalContext();
        const context = await closedContext(prepare);
        h.configureHooks(config);
        results.push(await around(() => outcome(() => context.run(use))));
      }
    }
    expect(results).toEqual([alone, beside, alone, beside]);
  });
});

test('there is one warning for each place, and it points there', async () => {
  const context = await closedContext();
  context.run(function first() {
    for (let n = 0; n < 3; n++) h.updateState({ n });
  });
  context.run(function second() {
    h.updateState({ n: 0 });
  });
  const places = seen
    .warnings()
    .map(({ detail }) => /at (\w+) .*closed\.test/.exec(detail.split('\n')[0])[1]);
  expect(places).toEqual(['first', 'second']);
});

test('the warnings, and the stack traces that they take, are bounded', async () => {
  const context = await closedContext();
  const traces = jest.spyOn(Error, 'captureStackTrace');
  const now = jest.spyOn(Date, 'now').mockReturnValue(0);
  for (let n = 0; n < 5000; n++) context.run(() => useSecret());
  expect([traces.mock.calls.length, seen.warnings().length]).toEqual([1000, 1]);

  for (let n = 0; n < 1100; n++) {
    now.mockReturnValue(n * 1000);
    context.run(() => new Function('use', `return function place${n}() { use(); }`)(useSecret)());
  }
  expect(seen.warnings()).toHaveLength(999);
});

test('a child that inherits may outlive its parent, but not be opened in a closed one', async () => {
  h.configureHooks({ strict: true });
  const { useUser } = h.createUserHook(() => useSecret());
  let child;
  await h.runHookContext(
    () => void (child = h.runHookContext(() => sleep(5).then(useUser), { inherit: true })),
  );
  expect(await child).toBe(1);
  const late = (await closedContext()).run(() => h.runHookContext(useUser, { inherit: true }));
  await expect(late).rejects.toEqual(withCode('HOOK_CONTEXT_CLOSED', 'inherit'));
  expect(seen.warnings()).toEqual([withCode('HOOK_CONTEXT_CLOSED', 'inherit')]);
});

test('strict refuses a lost context, but not logging, and leaves a unit test alone', async () => {
  h.configureHooks({ strict: true });
  expect([usePlain, useSecret, () => updateSecret(2)].map(outcome)).toEqual(
    Array(3).fill('silent'),
  );
  const context = h.createHookContext();
  expect([usePlain, logging].map(outcome)).toEqual(['HOOK_NO_CONTEXT', 'warns']);
  await context.close();
});

describe('in a request that no adapter has seen', () => {
  const [useWrapper] = h.createHook({ data: useSecret });
  const listen = (fn) =>
    start(createServer(async (req, res) => res.end(JSON.stringify(await fn()))));
  const ask = async (client) => (await client.send()).json();

  test.each([
    [{}, ['warns', 'HOOK_NO_CONTEXT', 'HOOK_NO_CONTEXT', 'warns', 'silent']],
    [{ fallback: 'allow' }, ['silent', 'HOOK_NO_CONTEXT', 'HOOK_NO_CONTEXT', 'silent', 'silent']],
    [
      { strict: true },
      ['HOOK_NO_CONTEXT', 'HOOK_NO_CONTEXT', 'HOOK_NO_CONTEXT', 'warns', 'silent'],
    ],
  ])('with %j', async (config, expected) => {
    h.configureHooks(config);
    const uses = [usePlain, () => useSecret(), () => updateSecret(2), logging, usePool];
    expect(await ask(await listen(() => uses.map(outcome)))).toEqual(expected);
  });

  test('a data does not hide it, and a state that a test has set can be read', async () => {
    const client = await listen(() => [
      outcome(useWrapper),
      seen.warnings().length,
      outcome(useSecret),
    ]);
    expect(await ask(client)).toEqual(['HOOK_NO_CONTEXT', 1, 'HOOK_NO_CONTEXT']);
    updateSecret(2);
    expect(await ask(await listen(() => outcome(() => useSecret())))).toBe('warns');
  });

  test('a context of its own, or the global one on purpose, is silent', async () => {
    h.configureHooks({ strict: true });
    const uses = () => [
      h.runHookContext(useSecret),
      h.runHookContext(useSecret, { inherit: true }),
      h.runInGlobalContext(useSecret),
    ];
    expect(await ask(await listen(() => Promise.all(uses())))).toEqual([1, 1, 1]);
  });

  test('it is noticed too if the server was started in a context', async () => {
    const context = h.createHookContext();
    const client = await context.run(() =>
      listen(() => [usePlain, () => updateSecret(2)].map(outcome)),
    );
    expect(await ask(client)).toEqual(['warns', 'HOOK_NO_CONTEXT']);
    await context.close();
  });
});

describe('on a WebSocket that no adapter has seen', () => {
  /** What `fn` gives in the 'connection' listener, and then in a 'message' listener. */
  async function talk(fn, { around = (listen) => listen(), perMessageDeflate = false } = {}) {
    const server = createServer();
    new WebSocketServer({ server, perMessageDeflate }).on('connection', (socket) => {
      const first = fn();
      socket.on('message', async () => socket.send(JSON.stringify([await first, await fn()])));
    });
    const { port } = await around(() => start(server));
    const client = new WebSocket(`ws://127.0.0.1:${port}`);
    await once(client, 'open');
    client.send('a'.repeat(2000));
    const [answer] = await once(client, 'message');
    client.close();
    await once(client, 'close');
    return JSON.parse(answer);
  }
  const signIn = () => outcome(() => updateSecret(2));
  const REFUSED = ['HOOK_NO_CONTEXT', 'HOOK_NO_CONTEXT'];

  test.each([false, true])('nobody can sign in, compressed: %s', async (perMessageDeflate) => {
    expect(await talk(signIn, { perMessageDeflate })).toEqual(REFUSED);
    // The test's own code bears no mark.
    expect(signIn()).toBe('silent');
  });

  test('nor if the server was started in a context', async () => {
    const context = h.createHookContext();
    expect(await talk(signIn, { around: context.run })).toEqual(REFUSED);
    await context.close();
  });

  test('a context of its own is silent', async () => {
    h.configureHooks({ strict: true });
    expect(await talk(() => h.runHookContext(signIn))).toEqual(['silent', 'silent']);
  });

  test('a server that takes no upgrade is left alone', async () => {
    const server = createServer((req, res) => res.end());
    await (await start(server)).send();
    expect(Object.hasOwn(server, 'emit')).toBe(false);
  });
});
