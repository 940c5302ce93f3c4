import { createServer } from 'node:http';
import { describe, expect, jest, test } from '@jest/globals';
import Router from '@koa/router';
import express5 from 'express';
import express4 from 'express4';
import fastify from 'fastify';
import { H3 } from 'h3';
import { Hono } from 'hono';
import * as h from 'hookscope';
import { hooksPlugin } from 'hookscope/fastify';
import { hooksHandler } from 'hookscope/fetch';
import { hooksMiddleware as h3Middleware } from 'hookscope/h3';
import { hooksMiddleware as honoMiddleware } from 'hookscope/hono';
import { hooksMiddleware as koaMiddleware } from 'hookscope/koa';
import Koa from 'koa';
import mount from 'koa-mount';
import { gate, isolate, sleep } from '../support/helpers';
import { servers } from '../support/serve';

isolate();
const { start } = servers();
const boom = new Error('boom');

/** What onEnd sees of one request to the app that `create` makes. */
async function endOf(create, path) {
  const ended = gate();
  const app = await create({ onEnd: () => ended.open({ route: h.useRoute(), ...h.useOutcome() }) });
  if (app.request instanceof Function) await app.request(path);
  else await (await start(createServer(app))).send(path);
  return ended;
}

describe.each([
  ['Express 4', express4],
  ['Express 5', express5],
])('%s', (_, express) => {
  const end = (req, res) => void res.end();
  const pass = (req, res, next) => next();
  const items = () =>
    express
      .Router()
      .get('/', end)
      .get('/:id', end)
      .get('/:id/fail', () => {
        throw boom;
      });
  const create = (options) =>
    express()
      .use(h.hooksMiddleware(options))
      .use('/:any', pass)
      .use('/shops/:shop', express.Router().use('/items', items()))
      .use('/v:version/', express().use('/:shop/items', items()))
      .use('/plain', items())
      .get('/top/:id', end)
      .get('/file', (req, res) =>
        (res.sendFile ?? res.sendfile).call(res, 'missing', { root: process.cwd() }),
      )
      .use((error, req, res, _next) => void res.end('answered'));

  test.each([
    ['/top/1', '/top/:id'],
    ['/plain', '/plain'],
    ['/plain/1', '/plain/:id'],
    ['/shops/a%20b/items/1', '/shops/:shop/items/:id'],
    ['/shops/shops/items/items', '/shops/:shop/items/:id'],
    ['/v2/items/items/1', '/v:version/:shop/items/:id'],
    ['/SHOPS/A/iTems/1', '/shops/:shop/items/:id'],
    ['/missing', undefined],
  ])('%s has the route %s', async (path, route) => {
    expect((await endOf(create, path)).route).toBe(route);
  });

  test('an error of res.sendFile counts', async () => {
    expect(await endOf(create, '/file')).toMatchObject({
      status: 'failed',
      error: { code: 'ENOENT' },
    });
  });

  test('an error that a handler further out answers with 200 still counts, and keeps its route', async () => {
    expect(await endOf(create, '/shops/a/items/1/fail')).toMatchObject({
      route: '/shops/:shop/items/:id/fail',
      status: 'failed',
      error: boom,
      statusCode: 200,
    });
  });
});

const fail = () => Promise.reject(boom);

test.each([
  [
    'Fastify',
    async (options) => {
      const app = fastify()
        .register(hooksPlugin, options)
        .setErrorHandler(() => 'answered');
      return (
        await app
          .register(async (scope) => scope.get('/:id', fail), { prefix: '/shops/:shop' })
          .ready()
      ).routing;
    },
  ],
  [
    'Koa',
    (options) => {
      const router = new Router().use('/shops/:shop', new Router().get('/:id', fail).routes());
      return new Koa()
        .use((ctx, next) => next().catch(() => (ctx.body = 'answered')))
        .use(koaMiddleware(options))
        .use(router.routes())
        .callback();
    },
  ],
  [
    'Hono',
    (options) =>
      new Hono()
        .use(honoMiddleware(options))
        .route('/shops/:shop', new Hono().get('/:id', fail))
        .onError((error, c) => c.text('answered')),
  ],
  [
    'h3',
    (options) =>
      new H3({ silent: true })
        .use(h3Middleware(options))
        .mount('/shops/:shop', new H3().get('/:id', fail)),
  ],
])('%s: the route has its prefix, and an answered error counts', async (_, create) => {
  expect(await endOf(create, '/shops/a/1')).toMatchObject({
    route: '/shops/:shop/:id',
    status: 'failed',
    error: boom,
  });
});

test.each([
  ['/items/1', 201],
  ['/missing', 404],
])('h3 with no Node response knows the status of %s', async (path, statusCode) => {
  const create = (options) =>
    new H3()
      .use(h3Middleware(options))
      .get('/items/:id', (event) => ((event.res.status = 201), 'made'));
  expect(await endOf(create, path)).toMatchObject({ status: 'succeeded', statusCode });
});

test.each([
  ["Workers' ctx", (handler, request, host) => hooksHandler(handler)(request, {}, host)],
  [
    "Hono's executionCtx",
    (handler, request, host) =>
      new Hono().use(honoMiddleware()).get('/', handler).fetch(request, {}, host),
  ],
  [
    "srvx's request",
    (handler, request, host) =>
      new H3().use(h3Middleware()).get('/', handler).fetch(Object.assign(request, host)),
  ],
])("%s is given the context's close", async (_, send) => {
  const [cleanup, host] = [jest.fn(), { waitUntil: jest.fn() }];
  const handler = () => (
    h.waitUntil(sleep(5)),
    h.onCleanup(() => sleep(5).then(cleanup)),
    new Response()
  );
  await send(handler, new Request('http://localhost/'), host);
  expect([host.waitUntil.mock.calls.length, cleanup.mock.calls.length]).toEqual([1, 0]);
  await host.waitUntil.mock.calls[0][0];
  expect(cleanup).toHaveBeenCalled();
});

test.each([
  ['/v2/users/1', '/v2/users/:id'],
  ['/v2/other', '/v2/other'],
])('under koa-mount, %s has the route %s', async (path, route) => {
  const routes = (pattern) => new Router().get(pattern, (ctx) => (ctx.body = 'ok')).routes();
  const create = (options) =>
    new Koa()
      .use(koaMiddleware(options))
      .use(mount('/v2', routes('/users/:id')))
      .use(routes('/v2/other'))
      .callback();
  expect((await endOf(create, path)).route).toBe(route);
});

const hasRouteHelper = await import('hono/route').then(Boolean, () => false);

(hasRouteHelper ? test : test.skip)("Hono's route needs no deprecated member", async () => {
  const create = (options) =>
    new Hono()
      .use((c, next) => {
        Object.defineProperty(c.req, 'matchedRoutes', { value: [] });
        return next();
      })
      .use(honoMiddleware(options))
      .get('/items/:id', (c) => c.text('ok'));
  expect((await endOf(create, '/items/1')).route).toBe('/items/:id');
});
