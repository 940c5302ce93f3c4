import { createServer } from 'node:http';
import { describe, expect, test } from '@jest/globals';
import DataLoader from 'dataloader';
import express from 'express';
import fastify from 'fastify';
import * as h from 'hookscope';
import { hooksPlugin } from 'hookscope/fastify';
import { checkIsolation, mockHook } from 'hookscope/testing';
import request from 'supertest';
import { batcher, isolate, sharedQueue, sleep, withCode } from '../support/helpers';
import { servers } from '../support/serve';
import { soundApps } from '../support/sound-apps';

const seen = isolate();
const { start } = servers();
const [useName] = h.createHook({ name: 'useName', data: () => h.useQuery().name });
const [useTenant, updateTenant] = h.createPropagatedHook({ key: 'tenant' });
const crossed = (message) => withCode('HOOK_CONTEXT_CROSSED', message);
const blind = (cause) => withCode('HOOK_INVALID_ARGUMENT', `nothing to compare, because ${cause}`);
const few = { concurrency: 4 };

/** Checks a server whose route answers with the status that `handle` gives, or 200. */
async function check(handle, { paths = ['/a'], options } = {}) {
  const app = express().use(h.hooksMiddleware(options));
  app.get(['/a', '/b'], async (req, res) => res.sendStatus(Number(await handle(req)) || 200));
  const client = await start(createServer(app));
  const scenario = async (copy) => {
    for (const path of paths)
      await client.send(`${path}${path.includes('?') ? '&' : '?'}name=n${copy}`);
  };
  return checkIsolation(scenario, few);
}

/** Runs its tasks together, in the context of the first, which stays open meanwhile. */
function createQueue(bind = (later) => later) {
  const later = bind(batcher(60));
  return (task) => new Promise((resolve) => later(() => resolve(task())));
}

describe('it rejects', () => {
  test('a callback in another open request, with its line, the counts and the remedy', async () => {
    const add = createQueue();
    const error = await check(() =>
      add(function culprit() {
        useName();
      }),
    ).catch((error) => error);
    expect(error).toEqual(
      crossed("^useName ran in another request's context:\\n +at culprit .*isolation.test.ts:\\d+"),
    );
    expect(error.message).toMatch(
      /GET \/a,\/b with status 200, it ran once when alone. Of 4 at once, it ran [2-4] times in \d.* 0 times in \d/,
    );
    expect(error.message).toContain('bindCallbacks');
  });

  test('a crossing that only changes the status', async () => {
    const add = createQueue();
    const handle = async (req) => ((await add(() => useName())) === req.query.name ? 200 : 403);
    await expect(check(handle)).rejects.toEqual(crossed('another request'));
  });

  test('a crossing of the request id', async () => {
    const add = createQueue();
    await expect(check(() => add(() => void h.useRequestId()))).rejects.toEqual(
      crossed('^useRequestId'),
    );
  });

  test('a crossing between the children of one request and those of another', async () => {
    const add = createQueue();
    const handle = () => h.runHookContext(() => add(() => useName()), { inherit: true });
    await expect(check(handle)).rejects.toEqual(crossed('a context opened at .* in GET'));
  });

  test('a crossing between jobs', async () => {
    const add = createQueue();
    const job = () => h.runHookContext(() => add(() => useName()));
    await expect(checkIsolation(job, few)).rejects.toEqual(crossed('another request'));
  });

  test("a batch with the first caller's tenant", async () => {
    const load = async (ids) => ids.slice().fill(useTenant());
    const loader = new DataLoader(load, {
      cache: false,
      batchScheduleFn: (run) => setTimeout(run, 60),
    });
    await expect(check(() => (updateTenant(useName()), loader.load(1)))).rejects.toEqual(
      crossed('"tenant" ran once for several requests'),
    );
  });

  test('work that outlives its request', async () => {
    h.configureHooks({ fallback: 'allow' });
    await expect(check(() => void sleep(30).then(() => useName()))).rejects.toEqual(
      crossed('had closed[^]*waitUntil'),
    );
  });

  test('a callback in no context', async () => {
    const queue = sharedQueue();
    const checked = check(() => new Promise((resolve) => queue.push(() => resolve(useName()))));
    await expect(checked.finally(queue.stop)).rejects.toEqual(
      crossed('^useName ran in no context'),
    );
    seen.warnings();
  });

  test('a scenario that opens no context', () =>
    expect(checkIsolation(() => {})).rejects.toEqual(blind('the scenario opened no context')));

  test("a scenario with no use but the library's own", async () => {
    mockHook(h.useLogger, () => ({ info() {} }));
    const options = { onEnd: h.logOutcome, requestId: { echo: true } };
    await expect(check(() => {}, { options })).rejects.toEqual(blind('the scenario used no hook'));
  });

  test('a scenario whose concurrent requests are all refused', async () => {
    let allowance = 2;
    await expect(check(() => (allowance-- > 0 ? useName() : 429))).rejects.toEqual(blind('no two'));
  });

  test("with the scenario's own error, once all copies have settled", async () => {
    const [failure, settled] = [new Error('the third'), []];
    const scenario = async (copy) =>
      copy === 2 ? Promise.reject(failure) : settled.push(await sleep(5, copy));
    await expect(checkIsolation(scenario, few)).rejects.toBe(failure);
    expect(settled).toEqual([0, 1, 3, 4, 5]);
  });

  test('a second check beside the first', async () => {
    const first = checkIsolation(() => h.runHookContext(() => useName()), few);
    await expect(checkIsolation(() => {})).rejects.toThrow('running already');
    await first;
  });

  test('one copy at a time', () =>
    expect(checkIsolation(() => {}, { concurrency: 1 })).rejects.toThrow('from 2'));
});

describe('it passes', () => {
  test.each(Object.keys(soundApps))('%s', (name) => {
    const app = soundApps[name]();
    return checkIsolation((copy) => request(app).get('/').auth(`u${copy}`, { type: 'bearer' }));
  });

  test('a wrapped queue', () => {
    const add = createQueue(h.bindCallbacks);
    return check(() => add(() => useName()));
  });

  test('one route that is asked twice for different work', () => {
    const handle = (req) => Array.from({ length: req.query.rows }, () => useTenant());
    return check(handle, { paths: ['/a?rows=1', '/a?rows=3'] });
  });

  test('a use of the global context on purpose, and of a process-scoped hook', () => {
    const [usePool] = h.createHook({ scope: 'process', data: () => 1 });
    const scenario = () => (
      usePool(),
      h.runInGlobalContext(useTenant),
      h.runHookContext(() => useName())
    );
    return checkIsolation(scenario, few);
  });

  test("Fastify's inject", () => {
    const app = fastify()
      .register(hooksPlugin)
      .get('/', async () => useName());
    return checkIsolation((copy) => app.inject(`/?name=n${copy}`));
  });
});
