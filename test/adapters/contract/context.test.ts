import { once } from 'node:events';
import { afterAll, describe, expect, test } from '@jest/globals';
import compression from 'compression';
import cookieParser from 'cookie-parser';
import cors from 'cors';
import { rateLimit } from 'express-rate-limit';
import session from 'express-session';
import helmet from 'helmet';
import * as h from 'hookscope';
import multer from 'multer';
import { z } from 'zod';
import { frameworks, MOUNT } from '../../support/frameworks';
import { gate, isolate, sharedQueue, sleep, until, withCode } from '../../support/helpers';
import { servers } from '../../support/serve';

// The adapter contract, part 1: whatever runs for a request sees that request's context.

const seen = isolate();
const { serve } = servers();
const queue = sharedQueue();
afterAll(queue.stop);

const ids = ['a', 'b', 'c', 'd'];
const [useStored, updateStored] = h.createHook({ name: 'useStored' });
const store = () => (updateStored(h.useRequestId()), h.useRequestId());
const storeStep = (req, res, next) => (store(), next());
const loseContext = (req, res, next) => queue.push(next);
const answers = (client, request = {}) =>
  Promise.all(ids.map(async (id) => (await client.send('/items/1', { id, ...request })).json()));

/** Notes, for each callback, whose request it is and whose context it ran in. */
function witness() {
  const log = [];
  const note = (id) => () => void log.push([id, useStored()]);
  const expectAll = async (perRequest = 1) => {
    await until(() => log.length >= ids.length * perRequest);
    expect(log.filter(([own, found]) => own !== found)).toEqual([]);
  };
  return { note, expectAll };
}

describe.each(frameworks)('$name', (framework) => {
  test('one handler that uses every request hook gives the same JSON', async () => {
    const client = await serve(framework, async () => ({
      read: await h.readBody(),
      body: h.useBody(),
      header: h.useHeaders()['x-thing'],
      query: h.useQuery(),
      params: h.useParams(),
      request: h.useRequest(),
      cookies: h.useCookies(),
      authorization: h.useAuthorizationHeader(),
      token: h.useBearerToken(),
      id: h.useRequestId(),
      aborted: h.useAbortSignal().aborted,
    }));
    const headers = {
      'X-Thing': 'x',
      Cookie: 'a=1; b=%20',
      Authorization: 'bearer  abc',
      'Content-Type': 'application/json',
    };
    const url = '/items/a%20b?tag=1&tag=2&q=c+d';
    expect((await client.send(url, { id: 'r', headers, parts: ['{"n"', ':1}'] })).json()).toEqual({
      read: { n: 1 },
      body: { n: 1 },
      header: 'x',
      query: { tag: ['1', '2'], q: 'c d' },
      params: framework.params ? { id: 'a b' } : {},
      request: {
        method: 'POST',
        url,
        path: '/items/a%20b',
        ip: framework.ip ? '127.0.0.1' : undefined,
      },
      cookies: { a: '1', b: ' ' },
      authorization: 'bearer  abc',
      token: 'abc',
      id: 'r',
      aborted: false,
    });
  });

  test('overlapping requests, and the next on a connection, each have their own state', async () => {
    const [useList] = h.createHook({ data: () => [] });
    const client = await serve(framework, async () => {
      const before = [...useList()];
      useList().push(store());
      await sleep(10);
      return [before, useList(), useStored(), h.useCount()];
    });
    const expected = ids.map((id) => [[], [id], id, 1]);
    expect([await answers(client), await answers(client)]).toEqual([expected, expected]);
  });

  test('a second mount keeps the context, and repairs it after a shared callback queue', async () => {
    const client = await serve(framework, () => useStored(), {
      steps: [storeStep, MOUNT, loseContext, MOUNT],
    });
    expect(await answers(client)).toEqual(ids);
  });

  test('a handler that has lost its context gets one warning, or an error if the hook is sensitive', async () => {
    const [, updateSecret] = h.createHook({ name: 'useSecret', sensitive: true });
    const lost = () => {
      updateStored('shared');
      try {
        updateSecret('shared');
      } catch (error) {
        return error.code;
      }
    };
    const client = await serve(
      framework,
      () => new Promise((resolve) => queue.push(() => resolve(lost()))),
    );
    expect(await answers(client)).toEqual(ids.map(() => 'HOOK_NO_CONTEXT'));
    expect(seen.warnings()).toEqual([withCode('HOOK_NO_CONTEXT', '^useStored')]);
  });

  test('hooks work inside a streamed response', async () => {
    async function* chunks() {
      for (let i = 0; i < 3; i++) yield await sleep(5).then(useStored);
    }
    const client = await serve(framework, () => (store(), chunks()));
    const texts = await Promise.all(
      ids.map(async (id) => (await client.send('/items/1', { id })).text),
    );
    expect(texts).toEqual(ids.map((id) => id.repeat(3)));
  });

  test('a ValidationError gives 400 and a missing user 401, with no error handler', async () => {
    const { useUserOrThrow } = h.createUserHook(h.useBearerToken);
    const client = await serve(
      framework,
      async () => [await useUserOrThrow(), h.useValidatedQuery(z.object({ page: z.string() }))],
      { options: { requestId: { echo: true } } },
    );
    expect(await client.send('/items/1', { id: 'r' })).toMatchObject({
      status: 401,
      headers: { 'x-request-id': 'r' },
    });
    expect(await client.send('/items/1', { headers: { authorization: 'Bearer t' } })).toMatchObject(
      { status: 400, text: expect.stringContaining('Invalid query: page') },
    );
  });

  test('the request id follows its options, and is echoed also on a 404', async () => {
    const requestId = {
      header: 'X-Trace',
      echo: true,
      generate: () => `made-for-${h.useRequest().method}`,
    };
    const idOf = async (client, value, path) =>
      (await client.send(path, { headers: { 'x-trace': value } })).headers['x-trace'];
    const trusting = await serve(framework, h.useRequestId, { options: { requestId } });
    expect([
      await idOf(trusting, 'given'),
      await idOf(trusting, '<bad>'),
      await idOf(trusting, 'given', '/missing'),
    ]).toEqual(['given', 'made-for-GET', 'given']);
    const wary = await serve(framework, h.useRequestId, {
      options: { requestId: { ...requestId, trust: false } },
      steps: [MOUNT],
    });
    expect(await idOf(wary, 'given')).toBe('made-for-GET');
    const silent = await serve(framework, h.useRequestId);
    expect((await silent.send()).headers).not.toHaveProperty('x-request-id');
  });

  test("a client's baggage changes nothing, and is not passed on", async () => {
    const [useTenant] = h.createPropagatedHook({ key: 'tenant' });
    const client = await serve(framework, () => ({ tenant: useTenant(), ...h.exportContext() }));
    expect(
      (await client.send('/items/1', { id: 'r', headers: { baggage: 'tenant=other,x=1' } })).json(),
    ).toEqual({ 'x-request-id': 'r' });
  });
});

describe.each(frameworks.filter(({ raw }) => raw))("$name, in Node's callbacks", (framework) => {
  test("req's 'data' and 'end', with a late body", async () => {
    const { note, expectAll } = witness();
    const client = await serve(framework, async ({ req }) => {
      await once(req.on('data', note(store())).on('end', note(store())), 'end');
    });
    await answers(client, { parts: ['one', 'two'], headers: { 'content-type': 'text/plain' } });
    await expectAll(3);
  });

  test("multer's callbacks, with a late body", async () => {
    const filtered = [];
    const fileFilter = (req, file, accept) => (filtered.push(useStored()), accept(null, true));
    const upload = multer({ fileFilter }).single('file');
    const client = await serve(framework, ({ req }) => [useStored(), String(req.file.buffer)], {
      steps: [storeStep, upload],
    });
    // multer takes a request with no length and no chunking, as HTTP/2's may be, for one with no body.
    const parts = [
      '--x\r\nContent-Disposition: form-data; name="file"; filename="f"\r\n\r\nhel',
      'lo\r\n--x--\r\n',
    ];
    const headers = {
      'content-type': 'multipart/form-data; boundary=x',
      'content-length': parts.join('').length,
    };
    expect(await answers(client, { parts, headers })).toEqual(ids.map((id) => [id, 'hello']));
    expect(filtered.sort()).toEqual(ids);
  });

  test("res's 'finish' and 'close', with four pipelined requests and the first the slowest", async () => {
    const { note, expectAll } = witness();
    const client = await serve(framework, async ({ res }) => {
      res.on('finish', note(store())).on('close', note(store()));
      await sleep(store() === 'a' ? 40 : 1);
    });
    client.pipeline(ids);
    await expectAll(2);
  });

  test("res's 'finish', when one timer ends all four responses", async () => {
    const { note, expectAll } = witness();
    const [waiting, ended] = [[], gate()];
    const client = await serve(framework, ({ res }) => {
      if (waiting.push(res.on('finish', note(store()))) === 4)
        setTimeout(() => ended.open(waiting.forEach((res) => res.end('null'))));
      return ended;
    });
    await answers(client);
    await expectAll();
  });

  test("res's 'close' and the signal's 'abort', when the client hangs up", async () => {
    const { note, expectAll } = witness();
    let arrived = 0;
    const client = await serve(framework, async ({ res }) => {
      h.useAbortSignal().addEventListener('abort', note(store()));
      arrived++;
      await once(res.on('close', note(store())), 'close');
    });
    const requests = ids.map((id) => client.send('/items/1', { id }));
    await until(() => arrived === 4);
    for (const request of requests) request.hangUp();
    await expectAll(2);
  });

  test('behind helmet, cors, compression, cookie-parser, express-session and express-rate-limit', async () => {
    const { note, expectAll } = witness();
    const steps = [
      storeStep,
      helmet(),
      cors(),
      compression({ threshold: 0, filter: () => true }),
      cookieParser(),
      // express-session cannot save a session over HTTP/2.
      session({ secret: 'test', resave: false, saveUninitialized: !framework.http2 }),
      rateLimit({ limit: 100, validate: false, keyGenerator: () => 'all' }),
    ];
    const found = [];
    const client = await serve(
      framework,
      ({ req, res }) => {
        found.push([req.headers['x-request-id'], useStored(), req.cookies.a, Boolean(req.session)]);
        res.on('finish', note(h.useRequestId()));
      },
      { steps },
    );
    const responses = await Promise.all(
      ids.map((id) =>
        client.send('/items/1', { id, headers: { cookie: 'a=1', 'accept-encoding': 'gzip' } }),
      ),
    );
    for (const { headers } of responses) {
      expect(headers).toMatchObject({
        'content-encoding': 'gzip',
        'x-frame-options': 'SAMEORIGIN',
        'access-control-allow-origin': '*',
        'x-ratelimit-limit': '100',
      });
    }
    expect(found.sort()).toEqual(ids.map((id) => [id, id, '1', true]));
    await expectAll();
  });
});

test('the callback of a write that waits behind a pipelined response sees its own request', async () => {
  const { note, expectAll } = witness();
  const client = await serve(
    frameworks.find(({ name }) => /^(node:http$|Nest)/.test(name)),
    async ({ res }) => {
      await sleep(store() === 'a' ? 30 : 1);
      res.write('x', note(store()));
      res.end(note(store()));
    },
  );
  client.pipeline(ids);
  await expectAll(2);
});
