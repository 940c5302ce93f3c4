// Every fetch-style adapter, behind the servers of the runtime that runs this. Needs `npm run build`.
import { once } from 'node:events';
import { createServer } from 'node:http';
import process from 'node:process';
import { Readable } from 'node:stream';
import { createRouter } from '@remix-run/fetch-router';
import { H3 } from 'h3';
import { Hono } from 'hono';
import { hooksHandler } from 'hookscope/fetch';
import { hooksMiddleware as h3Middleware } from 'hookscope/h3';
import { hooksMiddleware as honoMiddleware } from 'hookscope/hono';
import { asyncContext } from 'hookscope/remix';
import { compare } from './compare.mjs';
import { requestsFor, responses, slowly, upgrade } from './responses.mjs';

const { Bun, Deno } = globalThis;
const host = Bun ? 'Bun' : Deno ? 'Deno' : process.argv[2];

function answer(request, server) {
  const name = new URL(request.url).pathname.slice(1);
  if (name === 'upgrade')
    return Deno ? Deno.upgradeWebSocket(request).response : void server.upgrade(request);
  return responses[name]?.() ?? new Response('none', { status: 404 });
}

// What h3's handlers may return in place of a Response.
const values = {
  'h3-text': () => 'text',
  'h3-object': () => ({ name: 'Zoë' }),
  'h3-null': () => null,
  'h3-error': () => new Error('returned'),
  'h3-web-stream': () => ReadableStream.from(slowly()),
  'h3-node-stream': () => Readable.from(slowly()),
};

const frameworks = {
  fetch: (options) => (options ? hooksHandler(answer, options) : answer),
  Hono(options) {
    const app = new Hono();
    if (options) app.use(honoMiddleware(options));
    return app.get('/lone/empty', () => {}).all('/:name', (c) => answer(c.req.raw)).fetch;
  },
  h3(options) {
    const app = new H3({ silent: true });
    if (options) app.use(h3Middleware(options));
    return app.all('/:name', ({ req, context }) => (values[context.params.name] ?? answer)(req))
      .fetch;
  },
  Remix(options) {
    const router = createRouter({ middleware: options ? [asyncContext(options)] : [] });
    router.map('/:name', ({ request }) => answer(request));
    return (request) => router.fetch(request);
  },
};

async function listen(listener) {
  const server = createServer(listener).listen(0, '127.0.0.1');
  await once(server, 'listening');
  return server.address().port;
}

const address = { hostname: '127.0.0.1', port: 0 };
const serve = {
  Bun: (fetch) =>
    Bun.serve({ ...address, fetch, development: false, websocket: { message() {} } }).port,
  Deno: (fetch) => Deno.serve({ ...address, onListen() {} }, fetch).addr.port,
  '@hono/node-server': async (fetch) =>
    listen((await import('@hono/node-server')).getRequestListener(fetch)),
  srvx: async (fetch) =>
    listen(
      (await import('srvx/node')).toNodeHandler((request) =>
        (async () => fetch(request))().catch(() => new Response(null, { status: 500 })),
      ),
    ),
  '@remix-run/node-fetch-server': async (fetch) =>
    listen((await import('@remix-run/node-fetch-server')).createRequestListener(fetch)),
}[host];

const applications = Object.entries(frameworks).map(([name, create]) => ({
  name,
  start: (options) => serve(create(options)),
  requests: [
    ...requestsFor(Object.keys({ ...responses, ...(name === 'h3' && values) })),
    ...(name === 'Hono' ? [{ path: '/lone/empty' }] : []),
    // Remix's router cannot upgrade, and on Bun only a bare handler can.
    ...((Deno && name !== 'Remix') || (Bun && name === 'fetch') ? [upgrade] : []),
  ],
}));

// docs/fetch.md lists these too.
const thrown = [
  /^(fetch|Remix) unechoed GET \/thrown/,
  'The server answers for an error, outside the adapter.',
];
const upgraded = [/ unechoed GET \/upgrade/, 'The server writes the handshake itself.'];
const known = {
  Bun: [
    thrown,
    upgraded,
    [/ unechoed \w+ \/\w+-slice/, 'With any header, Bun would answer 200 in place of 206.'],
  ],
  Deno: [thrown, upgraded],
  '@hono/node-server': [
    [/^Remix unechoed GET \/thrown/, thrown[1]],
    [
      /^(h3|Remix) echo (GET \/(compressed|stated|cased)|HEAD)/,
      'A Response whose headers are touched gets a default type.',
    ],
  ],
  srvx: [],
  '@remix-run/node-fetch-server': [thrown],
}[host];
const lone = [/^Hono \w+ GET \/lone\/empty/, 'With any middleware, Hono answers 500 and not 404.'];
await compare(applications, [...known, lone]);
