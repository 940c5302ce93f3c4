import { createHmac } from 'node:crypto';
import { createServer } from 'node:http';
import { describe, expect, jest, test } from '@jest/globals';
import express5 from 'express';
import express4 from 'express4';
import * as h from 'hookscope';
import { hooksMiddleware, useExpress } from 'hookscope/express';
import { hooksMiddleware as h3Middleware } from 'hookscope/h3';
import { hooksMiddleware as honoMiddleware } from 'hookscope/hono';
import { hooksMiddleware as koaMiddleware } from 'hookscope/koa';
import { asyncContext } from 'hookscope/remix';
import { z } from 'zod';
import { FORM, json, JSON_TYPE, post, value } from '../../support/bodies';
import { allClosed, gate, isolate, sleep, until, withCode } from '../../support/helpers';
import { servers } from '../../support/serve';

isolate();
const { start } = servers();
const reading = (req, res, next) => h.readBody().then(() => next(), next);
const answer = (fn) => (req, res, next) =>
  void (async () => res.json(await fn(req, res)))().catch(next);

describe.each([
  ['Express 4', express4],
  ['Express 5', express5],
])('%s', (_, express) => {
  const serve = (...handlers) =>
    start(
      createServer(
        express()
          .set('env', 'test')
          .use(...handlers),
      ),
    );

  test('hooks give the values of the moment, and the URL as sent, inside a router', async () => {
    const early = [];
    const peek = (req, res, next) => (early.push(h.useParams(), h.useBody()), next());
    const router = express.Router().post(
      '/:id',
      answer((req, res) => [
        h.useParams(),
        h.useBody(),
        h.useRequest().url,
        useExpress().req === req && useExpress().res === res,
      ]),
    );
    const client = await serve(
      hooksMiddleware(),
      peek,
      express5.json(),
      express.Router().use('/items', router),
    );
    expect(
      (await client.send('/items/7?a=1', { ...post(JSON_TYPE), parts: ['{"a"', ':1}'] })).json(),
    ).toEqual([{ id: '7' }, { a: 1 }, '/items/7?a=1', true]);
    expect(early).toEqual([{}, undefined]);
  });

  test.each([
    ['awaited', reading],
    ['not awaited', (req, res, next) => (void h.readBody(), next())],
  ])('a parser after a readBody that is %s gets the body, and its raw bytes', async (_, read) => {
    const sign = (bytes) => createHmac('sha256', 'key').update(bytes).digest('hex');
    const parser = express5.json({ verify: (req, res, bytes) => (req.signature = sign(bytes)) });
    const client = await serve(
      hooksMiddleware(),
      read,
      parser,
      answer(async (req) => [req.body, req.signature, await h.readBody()]),
    );
    for (const request of [{ body: json }, { parts: [json.slice(0, 4), json.slice(4)] }]) {
      expect((await client.send('/', { ...post(JSON_TYPE), ...request })).json()).toEqual([
        value,
        sign(json),
        value,
      ]);
    }
    expect((await client.send('/', { ...post(JSON_TYPE), parts: [] })).status).toBe(200);
  });

  test('a body that the parser skipped is not taken for an empty one', async () => {
    const unread = () =>
      expect(() => h.useValidatedBody(z.object({}))).toThrow(withCode('HOOK_BODY_NOT_READ'));
    const client = await serve(
      hooksMiddleware(),
      express5.json(),
      answer(() => (unread(), sleep(10).then(h.readBody))),
    );
    expect((await client.send('/', post(FORM, 'a=1'))).json()).toEqual({ a: '1' });
  });

  test('a later mount can raise the body limit, and an override outlasts it', async () => {
    const override = (req, res, next) => h.withHook(h.useRequestId, { requestId: 'over' }, next);
    const client = await serve(
      hooksMiddleware({ bodyLimit: 1 }),
      override,
      hooksMiddleware({ bodyLimit: 99 }),
      answer(async () => [await h.readBody(), h.useRequestId()]),
    );
    expect((await client.send('/', post(JSON_TYPE, json))).json()).toEqual([value, 'over']);
  });

  test('a generate that gives no text fails the request with the fix', async () => {
    const requestId = { echo: true, generate: () => 7 };
    const client = await serve(hooksMiddleware({ requestId }));
    expect(await client.send('/')).toMatchObject({
      status: 500,
      text: expect.stringContaining('requestId.generate must be a non-empty string'),
    });
  });

  test('the echo has the id as it was last set', async () => {
    const client = await serve(
      hooksMiddleware({ requestId: { echo: true } }),
      answer(() => h.updateRequestId({ requestId: 'a\nb' })),
    );
    expect((await client.send('/')).headers['x-request-id']).toBe('a%0ab');
  });

  test('a client that left before the middleware ran is noticed', async () => {
    const [arrived, cleanup] = [gate(), jest.fn()];
    const slow = (req, res, next) => (arrived.open(), res.on('close', () => next()));
    const client = await serve(
      slow,
      hooksMiddleware(),
      answer(async () => {
        await sleep(10);
        h.onCleanup(() => cleanup(h.useAbortSignal().aborted));
      }),
    );
    const request = client.send('/');
    await arrived;
    request.hangUp();
    await until(() => cleanup.mock.calls.length > 0);
    expect(cleanup.mock.calls).toEqual([[true]]);
  });

  test('a client that leaves while a large response is still being written aborts the signal', async () => {
    let signal;
    const client = await serve(
      hooksMiddleware(),
      (req, res) => ((signal = h.useAbortSignal()), res.end(Buffer.alloc(64 * 1024 * 1024))),
    );
    const request = client.send('/', { onData: () => request.hangUp() });
    await request.catch(() => {});
    await allClosed();
    expect(signal.aborted).toBe(true);
  });

  test('a server that was started in a context lends it to no request', async () => {
    const client = await h.runHookContext(
      () => (
        h.useCount(),
        serve(
          hooksMiddleware(),
          answer(() => h.useCount()),
        )
      ),
    );
    expect([(await client.send('/')).json(), (await client.send('/')).json()]).toEqual([1, 1]);
  });

  test.each([koaMiddleware, honoMiddleware, h3Middleware, asyncContext])(
    "another framework's adapter answers with the fix",
    async (middleware) => {
      const client = await serve(middleware());
      expect(await client.send('/')).toMatchObject({
        status: 500,
        text: expect.stringContaining('hookscope/express'),
      });
    },
  );

  test('hooksMiddleware, mounted without being called, answers with the fix', async () => {
    const client = await serve(hooksMiddleware);
    expect(await client.send('/')).toMatchObject({
      status: 500,
      text: expect.stringContaining('Mount hooksMiddleware() instead'),
    });
  });
});

test.each([
  ['x', 'must be an object'],
  [{ bodyLimit: '1mb' }, 'whole number of bytes'],
  [{ abortGraceMs: Infinity }, 'whole number of milliseconds'],
  [{ requestId: true }, 'header, trust, echo, generate'],
  [{ requestId: { header: 'a b' } }, '"header"'],
  [{ echo: true }, 'no option "echo"'],
])('the options %j are refused', (options, message) => {
  expect(() => hooksMiddleware(options)).toThrow(withCode('HOOK_INVALID_ARGUMENT', message));
});
