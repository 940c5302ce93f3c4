import { once } from 'node:events';
import http from 'node:http';
import http2 from 'node:http2';
import { Readable } from 'node:stream';
import { pipeline } from 'node:stream/promises';
import { getRequestListener } from '@hono/node-server';
import Router from '@koa/router';
import { createRouter } from '@remix-run/fetch-router';
import { createRequestListener } from '@remix-run/node-fetch-server';
import express5 from 'express';
import express4 from 'express4';
import fastify5 from 'fastify';
import fastify4 from 'fastify4';
import { H3, toNodeHandler } from 'h3/node';
import { Hono } from 'hono';
import { hooksMiddleware } from 'hookscope';
import { hooksPlugin } from 'hookscope/fastify';
import { hooksHandler as fetchHandler } from 'hookscope/fetch';
import { hooksMiddleware as h3Middleware } from 'hookscope/h3';
import { hooksMiddleware as honoMiddleware } from 'hookscope/hono';
import { hooksMiddleware as koaMiddleware } from 'hookscope/koa';
import { autoMount, hooksHandler as nodeHandler } from 'hookscope/node';
import { asyncContext } from 'hookscope/remix';
import Koa from 'koa';

// Each framework serves the same app: the adapter, then `steps`, then `handler` at /items/:id.
// - With `options: null` there is no adapter.
// - A step is a Connect middleware, or MOUNT to mount the adapter again.
// - The handler gets Node's { req, res } where there are any. What it returns is sent as JSON,
//   an async iterable as a stream. If it has ended `res` itself, nothing is.

export const MOUNT = Symbol('mount again');
const ROUTE = '/items/:id';

const wrapIf = (wrap, handler, options) => (options ? wrap(handler, options) : handler);
export const isStream = (value) => Boolean(value?.[Symbol.asyncIterator]);
const viaPromise = (step, { req, res }, next) =>
  new Promise((resolve, reject) =>
    step(req, res, (error) => (error ? reject(error) : resolve(next()))),
  );

export async function sendNode(res, value) {
  if (res.finished) return;
  if (isStream(value)) return pipeline(Readable.from(value), res).catch(() => {});
  res.setHeader('content-type', 'application/json');
  res.end(JSON.stringify(value ?? null));
}

function toResponse(value) {
  if (value instanceof Response) return value;
  if (!isStream(value)) return Response.json(value ?? null);
  return new Response(ReadableStream.from(value).pipeThrough(new TextEncoderStream()));
}

const onExpress =
  (express) =>
  ({ handler, steps, options }) => {
    const app = express().set('env', 'test');
    if (options) app.use(hooksMiddleware(options));
    for (const step of steps) app.use(step === MOUNT ? hooksMiddleware() : step);
    app.all(ROUTE, (req, res, next) =>
      (async () => sendNode(res, await handler({ req, res })))().catch(next),
    );
    return http.createServer(app);
  };

const onFastify =
  (fastify, mount) =>
  async ({ handler, steps, options }) => {
    const app = fastify();
    if (options) mount(app, options);
    app.removeAllContentTypeParsers();
    app.addContentTypeParser('*', (request, payload, done) => done(null));
    for (const step of steps) {
      app.addHook(
        'preHandler',
        step === MOUNT
          ? hooksMiddleware()
          : (request, reply, done) => void step(request.raw, reply.raw, done),
      );
    }
    app.all(ROUTE, async (request, reply) => {
      const value = await handler({ req: request.raw, res: reply.raw });
      if (reply.raw.finished) return;
      return isStream(value) ? Readable.from(value) : JSON.stringify(value ?? null);
    });
    await app.ready();
    return app.server;
  };

function onKoa({ handler, steps, options }) {
  const app = new Koa();
  if (options) app.use(koaMiddleware(options));
  app.silent = true;
  for (const step of steps)
    app.use(step === MOUNT ? koaMiddleware() : (ctx, next) => viaPromise(step, ctx, next));
  const router = new Router().all(ROUTE, async (ctx) => {
    const value = await handler(ctx);
    ctx.body = isStream(value) ? Readable.from(value) : JSON.stringify(value ?? null);
  });
  return http.createServer(app.use(router.routes()).callback());
}

const onNode =
  (createServer, mount = (...args) => byHandler(...args)) =>
  ({ handler, steps, options }) => {
    const route = async (req, res) => {
      if (req.url.startsWith('/items/')) return sendNode(res, await handler({ req, res }));
      res.statusCode = 404;
      res.end();
    };
    const wrap = (next, step) =>
      step === MOUNT
        ? nodeHandler(next)
        : (req, res) => viaPromise(step, { req, res }, () => next(req, res));
    return mount(createServer, steps.reduceRight(wrap, route), options);
  };

const byHandler = (createServer, handler, options) =>
  createServer(wrapIf(nodeHandler, handler, options));

let automaticServer;

/** The least of frameworks: autoMount leaves the errors to it. */
function automatically(createServer, handler, options) {
  const server = createServer((req, res) =>
    (async () => handler(req, res))().catch((error) => {
      if (res.headersSent) return void res.destroy();
      res.statusCode = error.status ?? 500;
      res.end(JSON.stringify({ code: error.code, message: error.message }));
    }),
  );
  if (!options) return server;
  // Tests run several servers, each with its own options.
  return server.prependListener('connection', () => {
    if (automaticServer === server) return;
    automaticServer = server;
    autoMount()();
    server.once('close', autoMount(options));
  });
}

function honoApp({ handler, steps, options }) {
  const raw = (c) => ({ req: c.env?.incoming, res: c.env?.outgoing });
  const app = new Hono();
  if (options) app.use(honoMiddleware(options));
  for (const step of steps)
    app.use(step === MOUNT ? honoMiddleware() : (c, next) => viaPromise(step, raw(c), next));
  return app.all(ROUTE, async (c) => {
    const value = await handler(raw(c));
    return raw(c).res?.finished
      ? new Response(null, { headers: { 'x-hono-already-sent': 'true' } })
      : toResponse(value);
  });
}

function onH3({ handler, steps, options }) {
  const app = new H3({ silent: true });
  if (options) app.use(h3Middleware(options));
  for (const step of steps)
    app.use(
      step === MOUNT ? h3Middleware() : (event, next) => viaPromise(step, event.runtime.node, next),
    );
  app.all(ROUTE, async (event) => {
    const value = await handler(event.runtime.node);
    return isStream(value)
      ? toResponse(value).body
      : value instanceof Response
        ? value
        : JSON.stringify(value ?? null);
  });
  return http.createServer(toNodeHandler(app));
}

// This server shows a handler nothing of Node, as Bun's and Deno's do not.
const fetchServer = (handler) =>
  http.createServer(createRequestListener(handler, { onError() {} }));

function onRemix({ handler, steps, options }) {
  const middleware = steps.map((step) =>
    step === MOUNT ? asyncContext() : (context, next) => viaPromise(step, {}, next),
  );
  const router = createRouter({
    middleware: [...(options ? [asyncContext(options)] : []), ...middleware],
  });
  router.map(ROUTE, async () => toResponse(await handler({})));
  return fetchServer((request) => router.fetch(request));
}

function onFetch({ handler, steps, options }) {
  const route = async ({ url }) =>
    url.includes('/items/') ? toResponse(await handler({})) : new Response(null, { status: 404 });
  const wrap = (next, step) =>
    step === MOUNT ? fetchHandler(next) : (request) => viaPromise(step, {}, () => next(request));
  return fetchServer(wrapIf(fetchHandler, steps.reduceRight(wrap, route), options));
}

const plugin = (app, options) => app.register(hooksPlugin, options);
const asHook = (app, options) => app.addHook('onRequest', hooksMiddleware(options));

// raw: the handler gets Node's req and res. params, ip: the framework gives them. parses: it has a
// parsing step. patterns: false if it has params, but shows no route.
// restores: each step gets the context back. fetch: its handlers return a Response.
const node = { raw: true, params: true, ip: true };
const stepwise = { parses: true, restores: true };
export const frameworks = [
  { name: 'Express 4', create: onExpress(express4), ...node, ...stepwise },
  { name: 'Express 5', create: onExpress(express5), ...node, ...stepwise },
  { name: 'Fastify 4', create: onFastify(fastify4, plugin), ...node, ...stepwise },
  { name: 'Fastify 5', create: onFastify(fastify5, plugin), ...node, ...stepwise },
  { name: 'Fastify 5 by addHook', create: onFastify(fastify5, asHook), ...node, ...stepwise },
  { name: 'Koa', create: onKoa, ...node },
  { name: 'node:http', create: onNode(http.createServer), ...node, params: false },
  { name: 'node:http2', create: onNode(http2.createServer), ...node, params: false, http2: true },
  {
    name: 'autoMount',
    create: onNode(http.createServer, automatically),
    ...node,
    params: false,
  },
  {
    name: 'Hono',
    create: (app) =>
      http.createServer(getRequestListener(honoApp(app).fetch, { overrideGlobalObjects: false })),
    ...node,
    fetch: true,
  },
  {
    name: 'Hono without Node',
    create: (app) =>
      ((hono) => fetchServer((request, client) => hono.fetch(request, client)))(honoApp(app)),
    params: true,
    ip: true,
    fetch: true,
  },
  { name: 'h3', create: onH3, ...node, fetch: true },
  { name: 'Remix', create: onRemix, params: true, patterns: false, fetch: true },
  { name: 'fetch', create: onFetch, ip: true, fetch: true },
];

/** Listens on a free loopback port. `stop` cuts every connection. */
export async function listen(server) {
  const sockets = new Set();
  server.on('connection', (socket) =>
    sockets.add(socket.once('close', () => sockets.delete(socket))),
  );
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const stop = () =>
    new Promise((resolve) => {
      server.close(resolve);
      for (const socket of sockets) socket.destroy();
    });
  return { port: server.address().port, stop };
}
