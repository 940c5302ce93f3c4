import { once } from 'node:events';
import { describe, expect, jest, test } from '@jest/globals';
import * as h from 'hookscope';
import { frameworks, MOUNT } from '../../support/frameworks';
import { allClosed, gate, isolate, sleep, until } from '../../support/helpers';
import { servers } from '../../support/serve';

// The adapter contract, part 2: however a request ends, its cleanups run once, and not too early.

const seen = isolate();
const { serve } = servers();
const never = new Promise(() => {});
const QUIET_MS = 40;

describe.each(frameworks)('$name', (framework) => {
  /** Serves `handler` behind a step that acquires a resource. The grace period outlasts any test. */
  async function watch(handler, { steps = [], options } = {}) {
    const log = [];
    const signals = [];
    const [useResource] = h.createHook({
      data: h.useRequestId,
      dispose: () => log.push(`cleanup ${h.useRequestId()}`),
    });
    const acquire = (req, res, next) => (useResource(), signals.push(h.useAbortSignal()), next());
    const client = await serve(framework, (raw) => handler({ ...raw, log, useResource }), {
      steps: [acquire, ...steps],
      options,
    });
    return {
      ...client,
      log,
      send: (request, path = '/items/1') => client.send(path, { id: 'r', ...request }),
      arrived: (count = 1) => until(() => signals.length === count),
      aborted: () => until(() => signals.length > 0 && signals.every(({ aborted }) => aborted)),
      async expectLog(expected, { aborted }) {
        await allClosed();
        await sleep(10);
        expect(log).toEqual(expected);
        expect(new Set(signals.map((signal) => signal.aborted))).toEqual(new Set([aborted]));
      },
    };
  }

  test.each([
    ['a success', {}, '/items/1', 200],
    ['a HEAD', { method: 'HEAD' }, '/items/1', 200],
    ['a 404', {}, '/missing', 404],
    [
      'a connection that is not kept',
      { headers: framework.http2 ? {} : { connection: 'close' } },
      '/items/1',
      200,
    ],
  ])('after %s', async (_, request, path, status) => {
    const app = await watch(() => 'ok', { steps: [MOUNT] });
    expect((await app.send(request, path)).status).toBe(status);
    await app.expectLog(['cleanup r'], { aborted: false });
  });

  test('after a healthy POST, whose signal never aborts', async () => {
    const app = await watch(async ({ log }) => {
      await h.readBody();
      await sleep(QUIET_MS);
      log.push('handled');
    });
    await app.send({ parts: ['a', 'b'], headers: { 'content-type': 'text/plain' } });
    await app.expectLog(['handled', 'cleanup r'], { aborted: false });
  });

  test('after a thrown error', async () => {
    jest.spyOn(console, 'error').mockImplementation(() => {});
    const app = await watch(() => {
      throw new Error('boom');
    });
    expect((await app.send()).status).toBe(500);
    await app.expectLog(['cleanup r'], { aborted: false });
    expect(seen.errors()).toHaveLength(framework.name.startsWith('node:') ? 1 : 0);
  });

  test('after an early reply, before the handler and before the body has arrived', async () => {
    const refuse = (req, res, next) => next(new h.UnauthorizedError());
    const app = await watch(({ log }) => log.push('handled'), { steps: [refuse] });
    expect(
      (await app.send({ parts: ['a', 'b'], headers: { 'content-type': 'text/plain' } })).status,
    ).toBe(401);
    await app.expectLog(['cleanup r'], { aborted: false });
  });

  test('after the work given to waitUntil, and a failure goes to onError', async () => {
    const work = gate();
    const app = await watch(({ log, useResource }) => {
      h.onCleanup(() => Promise.reject(new Error('cleanup failed')));
      h.waitUntil(work.then(() => log.push(`work ${useResource()}`)));
    });
    await app.send();
    await sleep(QUIET_MS);
    work.open();
    await app.expectLog(['work r', 'cleanup r'], { aborted: false });
    expect(seen.errors()).toEqual([new Error('cleanup failed')]);
  });

  test('after the end of a streamed reply', async () => {
    const app = await watch(async function* ({ log, useResource }) {
      yield 'first';
      await sleep(QUIET_MS);
      log.push(`streaming ${useResource()}`);
      yield 'last';
    });
    expect((await app.send()).text).toBe('firstlast');
    await app.expectLog(['streaming r', 'cleanup r'], { aborted: false });
  });

  test('when the client leaves a streamed reply', async () => {
    const app = await watch(async function* () {
      for (;;) yield await sleep(2, 'more');
    });
    const request = app.send({ onData: () => request.hangUp() });
    await app.aborted();
    await app.expectLog(['cleanup r'], { aborted: true });
  });

  test('when the client leaves, not before the handler has finished', async () => {
    const work = gate();
    const app = await watch(({ log, useResource }) =>
      work.then(() => log.push(`working ${useResource()}`)),
    );
    const request = app.send();
    await app.arrived();
    request.hangUp();
    await app.aborted();
    await sleep(QUIET_MS);
    work.open();
    await app.expectLog(['working r', 'cleanup r'], { aborted: true });
  });

  test('when the client leaves before the handler has started', async () => {
    const slowStep = (req, res, next) =>
      h
        .useAbortSignal()
        .addEventListener('abort', () =>
          setTimeout(() => (app.log.push('step'), next()), QUIET_MS),
        );
    const app = await watch(() => {}, { steps: [slowStep] });
    const request = app.send();
    await app.arrived();
    request.hangUp();
    await app.expectLog(['step', 'cleanup r'], { aborted: true });
  });

  test('when the client leaves in the middle of its body', async () => {
    const app = await watch(({ log }) => h.readBody().catch((error) => log.push(error.code)));
    const request = app.send({
      parts: ['{'],
      end: false,
      headers: { 'content-type': 'application/json', 'content-length': 9 },
    });
    await app.arrived();
    await sleep(QUIET_MS);
    request.hangUp();
    await app.expectLog(['HOOK_BODY_MALFORMED', 'cleanup r'], { aborted: true });
  });

  test('when the handler never answers, after the grace period', async () => {
    const app = await watch(() => never, { options: { abortGraceMs: 30 } });
    const request = app.send();
    await app.arrived();
    await sleep(QUIET_MS * 2);
    expect(app.log).toEqual([]);
    request.hangUp();
    await app.expectLog(['cleanup r'], { aborted: true });
  });

  test('when the server shuts down', async () => {
    const app = await watch(() => once(h.useAbortSignal(), 'abort'));
    app.send();
    await app.arrived();
    await app.stop();
    await app.expectLog(['cleanup r'], { aborted: true });
  });

  test('when the client leaves pipelined requests that still wait for the socket', async () => {
    const work = gate();
    const app = await watch(() => work);
    const connection = app.pipeline(Array(15).fill('r'));
    await app.arrived(15);
    connection.hangUp();
    await sleep(QUIET_MS);
    expect(app.log).toEqual([]);
    work.open();
    await allClosed();
    expect(app.log).toEqual(Array(15).fill('cleanup r'));
  });

  if (!framework.raw) return;

  test("after the listeners of 'finish' and 'close'", async () => {
    const app = await watch(({ res, log, useResource }) => {
      for (const event of ['finish', 'close'])
        res.on(event, () => log.push(`${event} ${useResource()}`));
    });
    await app.send();
    await app.expectLog(['finish r', 'close r', 'cleanup r'], { aborted: false });
  });

  test('when the handler works on after it has replied, not before it has finished', async () => {
    const app = await watch(async ({ res, log, useResource }) => {
      res.end('early');
      await sleep(QUIET_MS);
      log.push(`working ${useResource()}`);
    });
    await app.send();
    await app.expectLog(['working r', 'cleanup r'], { aborted: false });
  });
});
