import { createServer } from 'node:http';
import { Readable } from 'node:stream';
import { getRequestListener } from '@hono/node-server';
import { afterEach, describe, expect, jest, test } from '@jest/globals';
import { createRouter } from '@remix-run/fetch-router';
import express from 'express';
import { H3, html, iterable, toNodeHandler } from 'h3/node';
import { Hono } from 'hono';
import * as h from 'hookscope';
import { useExpress } from 'hookscope/express';
import { hooksHandler } from 'hookscope/fetch';
import { hooksMiddleware as h3Middleware, useH3 } from 'hookscope/h3';
import { hooksMiddleware as honoMiddleware, useHono } from 'hookscope/hono';
import { asyncContext, getContext } from 'hookscope/remix';
import { json, JSON_TYPE, post, value } from '../../support/bodies';
import { allClosed, isolate, sleep, until } from '../../support/helpers';
import { servers } from '../../support/serve';

isolate();
const { start } = servers();
// @hono/node-server replaces these.
const natives = { Request, Response };
afterEach(() =>
  Object.entries(natives).forEach(([name, value]) =>
    Object.defineProperty(globalThis, name, { value }),
  ),
);

const echo = { requestId: { echo: true } };
const requestTo = (init) =>
  new Request('http://localhost/', { headers: { 'x-request-id': 'r' }, ...init });

// Each makes a `Request → Response` function. With no options, it has no adapter.
const apps = {
  fetch: (handler, options) => (options ? hooksHandler(handler, options) : handler),
  Hono(handler, options) {
    const app = new Hono();
    if (options) app.use(honoMiddleware(options));
    return app.all('/', (c) => handler(c.req.raw)).fetch;
  },
  h3(handler, options) {
    const app = new H3();
    if (options) app.use(h3Middleware(options));
    return app.all('/', (event) => handler(event.req)).fetch;
  },
  Remix(handler, options) {
    const router = createRouter({ middleware: options ? [asyncContext(options)] : [] });
    router.map('/', ({ request }) => handler(request));
    return (request) => router.fetch(request);
  },
};

function countdown(log, chunks = Infinity) {
  h.onCleanup(() => log.push('cleanup'));
  return new Response(
    new ReadableStream({
      async pull(controller) {
        await sleep(2);
        if (chunks-- > 0) controller.enqueue(Buffer.from(h.useRequestId()));
        else controller.close();
      },
      cancel: () => sleep(5).then(() => log.push(`cancel ${h.useRequestId()}`)),
    }),
  );
}

describe.each(Object.entries(apps))('%s', (_, create) => {
  test('cleanup waits until a stream has been read to its end', async () => {
    const log = [];
    const response = await create(() => countdown(log, 8), echo)(requestTo());
    await sleep(40);
    expect([log, response.headers.get('x-request-id')]).toEqual([[], 'r']);
    expect(await response.text()).toBe('rrrrrrrr');
    await allClosed();
    expect(log).toEqual(['cleanup']);
  });

  test.each([
    ['its reader cancels it', {}, (response) => response.body.cancel()],
    ['the request is a HEAD', { method: 'HEAD' }, (response) => expect(response.body).toBeNull()],
    ['the request aborts', {}, (response, controller) => controller.abort()],
  ])('a stream is cancelled before the cleanup when %s', async (_, init, leave) => {
    const [log, controller] = [[], new AbortController()];
    const request = requestTo({ ...init, signal: controller.signal });
    await leave(await create(() => countdown(log), {})(request), controller);
    await allClosed();
    expect([log, request.url]).toEqual([['cancel r', 'cleanup'], 'http://localhost/']);
  });

  test('a stream that fails gives its error to the reader, and is cleaned up', async () => {
    const body = () =>
      new ReadableStream({ pull: (controller) => controller.error(new Error('broken')) });
    const response = await create(() => new Response(body()), {})(requestTo());
    await expect(response.text()).rejects.toThrow('broken');
  });

  test('the application can read the body before and after readBody', async () => {
    const app = create(
      async (request) => Response.json([await h.readBody(), await request.json()]),
      {},
    );
    const response = await app(requestTo({ method: 'POST', ...post(JSON_TYPE, json) }));
    expect(await response.json()).toEqual([value, value]);
  });

  test('one Request, handled twice, has two contexts, and a request made inside another its own', async () => {
    const inner = create(() => Response.json(h.useCount()), {});
    const outer = create(
      async () =>
        Response.json([h.useCount(), await (await inner(requestTo())).json(), h.useCount()]),
      {},
    );
    const request = requestTo();
    for (let i = 0; i < 2; i++) expect(await (await outer(request)).json()).toEqual([1, 1, 2]);
  });

  test('fake timers do not keep a request open', async () => {
    const cleanup = jest.fn();
    jest.useFakeTimers();
    try {
      await create(() => (h.onCleanup(cleanup), new Response('x')), {})(requestTo());
    } finally {
      jest.useRealTimers();
    }
    await until(() => cleanup.mock.calls.length === 1);
  });

  test('inside hooksHandler, it shares the context', async () => {
    const inner = create(() => Response.json(h.useCount()), {});
    const response = await hooksHandler((request) => (h.useCount(), inner(request)))(requestTo());
    expect(await response.json()).toBe(2);
  });

  describe.each([
    // With its own Request and Response as the globals, as it is by default.
    ['@hono/node-server', (fetch) => getRequestListener(fetch)],
    ["h3's server", (fetch) => toNodeHandler(new H3().all('/', (event) => fetch(event.req)))],
  ])('behind %s', (_, toListener) => {
    const noContent = new Response(null, { status: 204 });

    test.each([
      ['text', 'GET', () => new Response('héllo')],
      [
        'JSON',
        'GET',
        () =>
          Response.json(value, {
            status: 201,
            headers: [
              ['set-cookie', 'a=1'],
              ['set-cookie', 'b=2'],
            ],
          }),
      ],
      ['5 MB', 'GET', () => new Response(new Uint8Array(5e6))],
      ['a Blob', 'GET', () => new Response(new Blob(['blob']))],
      [
        'HEAD',
        'HEAD',
        () =>
          new Response('hello', {
            headers: { 'content-length': '5', 'content-type': 'text/html' },
          }),
      ],
      ['a shared 204', 'GET', () => noContent],
      ['a redirect', 'GET', () => Response.redirect('http://localhost/there', 307)],
      ['the immutable result of a fetch', 'GET', () => fetch('data:text/plain,fetched')],
    ])(
      '%s is sent as it is without the adapter, with the id echoed',
      async (_, method, handler) => {
        const send = async (options) => {
          const client = await start(createServer(toListener(create(handler, options))));
          const { status, headers, text } = await client.send('/', { id: 'r', method });
          const type = headers['content-type']?.replace('; ', ';');
          return { status, text, headers: { ...headers, 'content-type': type, date: undefined } };
        };
        const plain = await send();
        // A length in place of chunks is no loss.
        if (!plain.headers['content-length']) delete plain.headers['transfer-encoding'];
        expect(await send({})).toMatchObject(plain);
        expect(await send(echo)).toMatchObject({
          ...plain,
          headers: { ...plain.headers, 'x-request-id': 'r' },
        });
        expect(noContent.headers.has('x-request-id')).toBe(false);
      },
    );
  });
});

test("Hono: useHono, a body that Hono has read, and c.text's Content-Length", async () => {
  const app = new Hono().use(honoMiddleware(echo)).post('/', async (c) => {
    await c.req.json();
    return c.text(`${(await h.readBody()).name} ${useHono() === c}`);
  });
  const client = await start(createServer(getRequestListener(app.fetch)));
  expect(await client.send('/', post(JSON_TYPE, json))).toMatchObject({
    text: 'Zoë true',
    headers: { 'content-length': '9' },
  });
});

test('h3: useH3, and plain values reach the middleware further out as they are', async () => {
  const outer = jest.fn();
  const app = new H3().use(async (event, next) => outer(await next())).use(h3Middleware(echo));
  app.get('/', (event) => ({ same: useH3() === event })).get('/html', () => html`<p>hi</p>`);
  const client = await start(createServer(toNodeHandler(app)));
  expect(await client.send('/', { id: 'r' })).toMatchObject({
    headers: { 'content-length': '13', 'x-request-id': 'r' },
  });
  expect(outer).toHaveBeenCalledWith({ same: true });
  expect((await client.send('/html')).headers).toMatchObject({ 'content-length': '9' });
});

test.each([
  ['a Node stream', (chunks) => Readable.from(chunks)],
  ['iterable()', (chunks) => iterable(chunks)],
  ['an async generator', (chunks) => chunks],
])('h3: hooks work inside %s', async (_, wrap) => {
  async function* chunks() {
    for (let i = 0; i < 5; i++) yield await sleep(3).then(h.useRequestId);
  }
  const app = new H3()
    .use(h3Middleware(echo))
    .get('/', (event) => ((event.res.status = 201), wrap(chunks())));
  const client = await start(createServer(toNodeHandler(app)));
  expect(await client.send('/', { id: 'r' })).toMatchObject({
    status: 201,
    text: 'rrrrr',
    headers: { 'x-request-id': 'r' },
  });
});

test('Hono inside Express shares its context, and a request that it makes to itself does not', async () => {
  const hono = new Hono().use(honoMiddleware()).get('/inner', (c) => c.json(h.useCount()));
  hono.get('/:id', async (c) => {
    const inner = await (await hono.request('/inner', {}, c.env)).json();
    return c.json([inner, h.useCount(), h.useParams(), useExpress().req === c.env.incoming]);
  });
  const count = (req, res, next) => (h.useCount(), next());
  const app = express().use(h.hooksMiddleware(), count, (req, res) =>
    getRequestListener(hono.fetch)(req, res),
  );
  expect((await (await start(createServer(app))).send('/7')).json()).toEqual([
    1,
    2,
    { id: '7' },
    true,
  ]);
});

test("Remix: getContext gives the router's own context, from any depth", async () => {
  const router = createRouter({ middleware: [asyncContext()] });
  router.get('/:id', async (context) =>
    Response.json(await sleep(1).then(() => [getContext() === context, getContext().params.id])),
  );
  expect(await (await router.fetch('http://localhost/7')).json()).toEqual([true, '7']);
});

test("hooksHandler passes on its other arguments, an upgrade, and errors that are not the client's", async () => {
  const cleanup = jest.fn();
  const handler = hooksHandler((request, act) => (h.onCleanup(cleanup), act()), echo);
  expect(await handler(requestTo(), () => undefined)).toBeUndefined();
  await expect(handler(requestTo(), () => Promise.reject(new Error('mine')))).rejects.toThrow(
    'mine',
  );
  await until(() => cleanup.mock.calls.length === 2);
});

test.each([
  [
    'Hono',
    () =>
      new Hono()
        .use(honoMiddleware)
        .onError((error, c) => c.text(error.message))
        .fetch(requestTo()),
  ],
  [
    'h3',
    () =>
      new H3({ silent: true, onError: (error) => error.cause.message })
        .use(h3Middleware)
        .fetch(requestTo()),
  ],
  [
    'Remix',
    () =>
      createRouter({ middleware: [asyncContext] })
        .fetch(requestTo())
        .catch((error) => new Response(error.message)),
  ],
])('%s: a factory that is mounted without being called names the fix', async (_, send) => {
  expect(await (await send()).text()).toMatch(/Mount \w+\(\) instead/);
});
