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
import { FastResponse } from 'srvx/node';
import { FORM, json, JSON_TYPE, post, value } from '../../support/bodies';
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
    ['the request is a HEAD', { method: 'HEAD' }, () => {}],
    ['the request aborts', {}, (response, controller) => controller.abort()],
  ])('a stream is cancelled before the cleanup when %s', async (_, init, leave) => {
    const [log, controller] = [[], new AbortController()];
    const request = requestTo({ ...init, signal: controller.signal });
    await leave(await create(() => countdown(log), {})(request), controller);
    await allClosed();
    expect([log, request.url]).toEqual([['cancel r', 'cleanup'], 'http://localhost/']);
  });

  test.each([
    ['is being read, it stays whole', 0, 'rrrrrrrr'],
    ['has no reader yet, it fails', 30, 'AbortError'],
  ])('if the request aborts while its stream %s', async (_, delayMs, expected) => {
    const controller = new AbortController();
    const request = requestTo({ signal: controller.signal });
    const response = await create(() => countdown([], 8), {})(request);
    controller.abort();
    if (delayMs) await sleep(delayMs);
    expect([await response.text().catch(({ name }) => name), request.signal.aborted]).toEqual([
      expected,
      true,
    ]);
  });

  test.each([
    ['text', () => new Response('x')],
    ['bytes', () => new Response(new Uint8Array(5e6))],
    ['no body', () => new Response(null)],
  ])(
    'a response with %s is returned as it is, and its context has closed by then',
    async (_, make) => {
      const [cleanup, made] = [jest.fn(), make()];
      const response = await create(() => (h.onCleanup(cleanup), made), echo)(requestTo());
      expect([response === made, response.bodyUsed, cleanup.mock.calls.length]).toEqual([
        true,
        false,
        1,
      ]);
    },
  );

  test('hooks work in a byte stream, and for a reader that goes round getReader', async () => {
    async function* parts() {
      for (let n = 0; n < 3; n++) yield Buffer.from(await sleep(1).then(h.useRequestId));
    }
    const response = await create(() => new Response(parts()), {})(requestTo());
    expect((await Readable.fromWeb(response.body).toArray()).join('')).toBe('rrr');
  });

  test('fake timers do not hold up a stream', async () => {
    jest.useFakeTimers();
    try {
      const start = (controller) => controller.enqueue(Buffer.from('open'));
      const response = await create(
        () => new Response(new ReadableStream({ start })),
        {},
      )(requestTo());
      const reader = response.body.getReader();
      expect(String((await reader.read()).value)).toBe('open');
      await reader.cancel();
    } finally {
      jest.useRealTimers();
    }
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

  test.each([
    // With its own Request and Response as the globals, as it is by default.
    ['@hono/node-server', (fetch) => getRequestListener(fetch)],
    ["h3's server", (fetch) => toNodeHandler({ fetch })],
  ])(
    'behind %s, a stream has the context and a shared 204 is not changed',
    async (_, toListener) => {
      const [log, noContent] = [[], new Response(null, { status: 204 })];
      const handler = ({ method }) => (method === 'GET' ? countdown(log, 3) : noContent);
      const client = await start(createServer(toListener(create(handler, echo))));
      expect((await client.send('/', { id: 'r' })).text).toBe('rrr');
      expect((await client.send('/', { id: 'r', method: 'PUT' })).headers['x-request-id']).toBe(
        'r',
      );
      await allClosed();
      expect([log, noContent.headers.has('x-request-id')]).toEqual([['cleanup'], false]);
    },
  );
});

test("hooks work in a stream of srvx's own Response", async () => {
  const handler = hooksHandler(() => new FastResponse(countdown([], 3).body));
  const client = await start(createServer(toNodeHandler({ fetch: handler })));
  expect((await client.send('/', { id: 'r' })).text).toBe('rrr');
});

test.each([
  ['@hono/node-server', (fetch) => getRequestListener(fetch)],
  ["h3's server", (fetch) => toNodeHandler({ fetch })],
])("behind %s, the echo replaces a relayed response's own id", async (_, toListener) => {
  const handler = hooksHandler(
    () => new Response('x', { headers: { 'x-request-id': 'theirs' } }),
    echo,
  );
  const client = await start(createServer(toListener(handler)));
  expect((await client.send('/', { id: 'r' })).headers['x-request-id']).toBe('r');
});

test.each(['json', 'text', 'parseBody', 'formData', 'arrayBuffer'])(
  'Hono: readBody after c.req.%s()',
  async (reader) => {
    const app = new Hono()
      .use(honoMiddleware())
      .post('/', async (c) => (await c.req[reader](), c.json(await h.readBody())));
    const request = reader === 'json' ? post(JSON_TYPE, json) : post(FORM, 'name=Zo%C3%AB');
    expect(await (await app.request('/', { method: 'POST', ...request })).json()).toEqual(value);
  },
);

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

test.each(['bytes', undefined])(
  'a HEAD of a clone, whose cancel never settles, is cleaned up: %s',
  async (type) => {
    const cached = new Response(new ReadableStream({ type }));
    const app = apps.Hono(() => cached.clone(), {});
    await app(requestTo({ method: 'HEAD' }));
    expect(await h.drainHookContexts({ timeoutMs: 15_000 })).toBe(0);
    await (await start(createServer(getRequestListener(app)))).send('/', { method: 'HEAD' });
    expect(await h.drainHookContexts({ timeoutMs: 15_000 })).toBe(0);
  },
);
