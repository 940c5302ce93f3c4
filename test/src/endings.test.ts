import { createServer } from 'node:http';
import { describe, expect, jest, test } from '@jest/globals';
import { logWith } from 'docs/endings/pino-outcome';
import { shutDown } from 'docs/endings/shutdown';
import express from 'express';
import * as h from 'hookscope';
import { pino } from 'pino';
import { gate, isolate, sleep, withCode } from '../support/helpers';
import { servers } from '../support/serve';

isolate();
const { start } = servers();
const boom = new Error('boom');

describe('useOutcome', () => {
  test.each([
    ['returns', () => {}, { status: 'succeeded' }],
    ['rejects', () => Promise.reject(boom), { status: 'failed', error: boom }],
    ['rejects with nothing', () => Promise.reject(), { status: 'failed', error: undefined }],
  ])('when the callback %s', async (_, fn, expected) => {
    const dispose = jest.fn(h.useOutcome);
    const [useResource] = h.createHook({ data: () => 'made', dispose });
    await h
      .runHookContext(() => (useResource(), expect(h.useOutcome()).toBeUndefined(), fn()))
      .catch(() => {});
    expect(dispose.mock.calls).toEqual([['made']]);
    expect(dispose.mock.results[0].value).toStrictEqual({
      ...expected,
      durationMs: expect.any(Number),
    });
  });

  test('a context of your own has failed if a run threw, and a child has its own outcome', async () => {
    const [context, statuses] = [h.createHookContext(), []];
    const watch = () => h.onCleanup(() => statuses.push(h.useOutcome().status));
    expect(() => context.run(() => (watch(), JSON.parse('{')))).toThrow();
    await context.run(() => h.runHookContext(watch, { inherit: true }));
    await context.close();
    expect([statuses, h.useOutcome()]).toEqual([['succeeded', 'failed'], undefined]);
  });
});

describe('drainHookContexts', () => {
  test('waits for work, cleanups and the contexts that they open, but not for its callers', async () => {
    const log = [];
    const job = () => h.runHookContext(() => sleep(10).then(() => log.push('job')));
    void h.runHookContext(() => {
      h.waitUntil(sleep(10).then(() => log.push('work')));
      h.onCleanup(() => sleep(10).then(() => (log.push('cleanup'), void job())));
    });
    const drain = () =>
      h.runHookContext(() => h.runHookContext(h.drainHookContexts, { inherit: true }));
    expect([await Promise.all([drain(), drain()]), log]).toEqual([
      [0, 0],
      ['work', 'cleanup', 'job'],
    ]);
  });

  test('gives the number still open when its time is up, also under fake timers', async () => {
    const end = gate();
    const stuck = [h.runHookContext(() => end), h.runHookContext(() => h.onCleanup(() => end))];
    jest.useFakeTimers();
    expect(await h.drainHookContexts({ timeoutMs: 10 }).finally(jest.useRealTimers)).toBe(2);
    end.open();
    await Promise.all(stuck);
    expect(await h.drainHookContexts({ timeoutMs: 0 })).toBe(0);
    await expect(h.drainHookContexts({ timeoutMs: '1s' })).rejects.toEqual(
      withCode('HOOK_INVALID_ARGUMENT', 'timeoutMs'),
    );
  });

  test("the docs' shutdown closes a pool once, after the work that uses it", async () => {
    const log = [];
    const [usePool] = h.createHook({
      scope: 'process',
      data: () => log.push('opened'),
      dispose: () => log.push('closed'),
    });
    const work = () =>
      sleep(50)
        .then(usePool)
        .then(() => log.push('work'));
    const server = createServer(
      express().use(h.hooksMiddleware(), (req, res) => (usePool(), h.waitUntil(work()), res.end())),
    );
    await (await start(server)).send('/');
    expect([await shutDown(server), log]).toEqual([0, ['opened', 'work', 'closed']]);
  });
});

describe('a process-scoped hook', () => {
  test('tries again after its data has rejected, may log meanwhile, and is disposed of once', async () => {
    h.configureHooks({ strict: true });
    const info = jest.spyOn(console, 'info').mockImplementation(() => {});
    const [useLog] = h.createLoggerHook(pino({ enabled: false }));
    const dispose = jest.fn();
    let attempts = 0;
    async function data() {
      await sleep(1);
      useLog().info('Connecting');
      h.useLogger().info('Connecting');
      return ++attempts === 1 ? Promise.reject(boom) : 'connected';
    }
    const [useConnection] = h.createHook({ scope: 'process', data, dispose });
    const use = () => h.runHookContext(useConnection).catch((error) => error);
    expect([await Promise.all([use(), use()]), await use(), await use()]).toEqual([
      [boom, boom],
      'connected',
      'connected',
    ]);
    await h.resetGlobalContext();
    expect([info.mock.calls.length, dispose.mock.calls]).toEqual([2, [['connected']]]);
  });

  test('with a key, is the same after its module is loaded again', () => {
    const load = () => h.createHook({ key: 'test.pool', scope: 'process', data: () => ({}) })[0];
    expect(load()()).toBe(load()());
  });
});

describe.each([
  [
    'logOutcome',
    (lines) => (
      ['info', 'warn', 'error'].forEach((level) =>
        jest.spyOn(console, level).mockImplementation((line) => lines.push(line)),
      ),
      h.logOutcome
    ),
  ],
  [
    "the docs' pino recipe",
    (lines) => logWith(pino({}, { write: (line) => lines.push(line.trimEnd()) })),
  ],
])('%s', (name, create) => {
  test("writes one line, in which users' text stays text", async () => {
    const lines = [];
    const app = express().use(h.hooksMiddleware({ onEnd: create(lines) }));
    app.get('/items/:id', (req) => {
      h.addLogFields({ item: req.params.id });
      h.useCount('query');
      throw new Error(req.params.id);
    });
    app.use((error, req, res, _next) => res.sendStatus(500));
    await (await start(createServer(app))).send('/items/a%0A%22b?token=secret', { id: 'r' });
    await h.drainHookContexts();

    expect(lines).toEqual([expect.not.stringMatching(/\n|secret/)]);
    expect(JSON.parse(lines[0])).toMatchObject({
      requestId: 'r',
      method: 'GET',
      route: '/items/:id',
      path: '/items/a%0A%22b',
      status: 'failed',
      statusCode: 500,
      durationMs: expect.any(Number),
      counts: { query: 1 },
      item: 'a\n"b',
      ...(name === 'logOutcome'
        ? { level: 'error', error: { message: 'a\n"b' } }
        : { err: { message: 'a\n"b' } }),
    });
  });
});

test('logOutcome says so if it is called in place of being passed', () => {
  expect(h.logOutcome).toThrow(withCode('HOOK_INVALID_ARGUMENT', 'onEnd: logOutcome'));
});

test("logOutcome leaves out the row that an ORM's error holds, also in its causes", async () => {
  const log = jest.spyOn(console, 'error').mockImplementation(() => {});
  const cause = Object.assign(new Error('duplicate'), { code: '23505', parameters: ['secret'] });
  const errors = [{ message: 'must be unique', instance: { hash: 'secret' } }];
  errors[0].cause = [cause];
  cause.cause = Object.assign(new Error('not saved', { cause }), { errors });
  const failing = () => (h.onCleanup(h.logOutcome), Promise.reject(cause.cause));
  await expect(h.runHookContext(failing)).rejects.toThrow('not saved');

  expect(log.mock.calls).toEqual([[expect.not.stringContaining('secret')]]);
  expect(JSON.parse(log.mock.calls[0][0]).error).toMatchObject({
    message: 'not saved',
    stack: expect.any(String),
    cause: { code: '23505' },
    errors: [{ message: 'must be unique', cause: [{ code: '23505' }] }],
  });
});
