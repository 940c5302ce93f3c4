import { once } from 'node:events';
import { beforeEach, describe, expect, jest, test } from '@jest/globals';
import * as h from 'hookscope';
import { frameworks, MOUNT } from '../../support/frameworks';
import { gate, isolate, sleep, until } from '../../support/helpers';
import { servers } from '../../support/serve';

// The adapter contract, part 5: however a request ends, onEnd and the cleanups learn how.

const seen = isolate();
const { serve } = servers();
const boom = new Error('boom');
const refusal = new h.UnauthorizedError();
const throwing = (error) => () => {
  throw error;
};

beforeEach(() => {
  h.configureHooks({ strict: true });
  for (const level of ['error', 'info']) jest.spyOn(console, level).mockImplementation(() => {});
});

describe.each(frameworks)('$name', (framework) => {
  const route = (framework.patterns ?? framework.params) ? '/items/:id' : undefined;

  /** What onEnd saw, which must be what the cleanup saw. */
  async function endingOf(
    handler,
    { path = '/items/1', steps = [], leaves, request, options } = {},
  ) {
    const [log, arrived] = [[], gate()];
    const note = () => log.push({ ...h.useOutcome(), route: h.useRoute() });
    const first = (req, res, next) => (h.onCleanup(note), arrived.open(), next());
    const client = await serve(framework, handler, {
      steps: [first, MOUNT, ...steps],
      options: { onEnd: note, ...options },
    });
    const sent = client.send(path, {
      ...request,
      onData: () => leaves === 'midway' && sent.hangUp(),
    });
    if (leaves === 'early') await arrived.then(() => sleep(5)).then(sent.hangUp);
    if (leaves?.then) await leaves.then(sent.hangUp);
    await until(() => log.length === 2);
    expect(await h.drainHookContexts()).toBe(0);
    expect(log).toEqual([log[0], log[0]]);
    // hooksHandler of hookscope/node has nobody else to tell.
    expect(seen.errors().filter((error) => error !== boom)).toEqual([]);
    const { durationMs, ...rest } = log[0];
    expect(durationMs).toBeGreaterThan(0);
    return rest;
  }

  test('a success, also of a HEAD or a stream', async () => {
    const expected = { status: 'succeeded', statusCode: 200, route };
    expect(await endingOf(() => 'ok')).toEqual(expected);
    expect(await endingOf(() => 'ok', { request: { method: 'HEAD' } })).toEqual(expected);
    expect(
      await endingOf(async function* () {
        yield await sleep(5, 'ok');
      }),
    ).toEqual(expected);
  });

  test('a 404', async () => {
    expect(await endingOf(() => {}, { path: '/missing' })).toEqual({
      status: 'succeeded',
      statusCode: 404,
    });
  });

  test('a 5xx with no error', async () => {
    const answer = ({ res }) =>
      framework.fetch ? new Response(null, { status: 503 }) : void res.writeHead(503).end();
    expect(await endingOf(answer)).toEqual({ status: 'failed', statusCode: 503, route });
  });

  test.each([
    [boom, 500],
    [refusal, 401],
  ])('a handler that throws %s', async (error, statusCode) => {
    const ending = await endingOf(throwing(error));
    // With Remix and the fetch hooksHandler, the server answers for an uncaught error.
    const isAnswered = statusCode < 500 || !['Remix', 'fetch'].includes(framework.name);
    expect(ending).toEqual({
      status: 'failed',
      error,
      statusCode: isAnswered ? statusCode : undefined,
      route,
    });
    expect(ending.error).toBe(error);
  });

  test('a step that passes an error on', async () => {
    const steps = [(req, res, next) => setImmediate(next, refusal)];
    expect(await endingOf(() => {}, { steps })).toMatchObject({
      status: 'failed',
      error: refusal,
      statusCode: 401,
    });
  });

  test('a stream that fails halfway', async () => {
    const failed = gate();
    async function* parts() {
      yield 'first';
      await sleep(20).then(throwing(boom)).finally(failed.open);
    }
    // Up to 3.0.0, Koa leaves such a response open until the client gives up.
    const leaves = framework.name === 'Koa' && failed.then(() => sleep(20));
    expect(await endingOf(parts, { leaves })).toEqual({
      status: 'failed',
      error: boom,
      statusCode: 200,
      route,
    });
  });

  test('a client that leaves a handler, one that then throws, or one that never answers', async () => {
    const left = () => once(h.useAbortSignal(), 'abort');
    const expected = { status: 'abandoned', route };
    expect(await endingOf(left, { leaves: 'early' })).toEqual(expected);
    expect(await endingOf(() => left().then(throwing(boom)), { leaves: 'early' })).toMatchObject(
      expected,
    );
    expect(
      await endingOf(() => new Promise(() => {}), {
        leaves: 'early',
        options: { abortGraceMs: 10 },
      }),
    ).toEqual(expected);
  });

  test('a client that leaves a stream', async () => {
    async function* parts() {
      for (;;) yield await sleep(2, 'more');
    }
    expect(await endingOf(parts, { leaves: 'midway' })).toMatchObject({
      status: 'abandoned',
      statusCode: 200,
      route,
    });
  });

  test('onEnd comes after the waitUntil work and before the cleanups, and its error goes to onError', async () => {
    const log = [];
    const note = (name) => log.push(`${name} ${h.useOutcome()?.status}`);
    const onEnd = () => sleep(5).then(() => (note('end'), Promise.reject(boom)));
    const client = await serve(
      framework,
      () => {
        note('handler');
        h.waitUntil(sleep(20).then(() => note('work')));
        h.onCleanup(() => sleep(5).then(() => note('cleanup')));
      },
      { options: { onEnd } },
    );
    await client.send();
    await h.drainHookContexts();
    expect(log).toEqual([
      'handler undefined',
      'work undefined',
      'end succeeded',
      'cleanup succeeded',
    ]);
    expect(seen.errors()).toEqual([boom]);
  });
});
