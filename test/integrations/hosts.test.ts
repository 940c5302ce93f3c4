import { once } from 'node:events';
import { expect, test } from '@jest/globals';
import { plugin } from 'crossws/server/node';
import express from 'express';
import { defineWebSocketHandler, H3, serve } from 'h3/node';
import { Hono } from 'hono';
import { Hono as OlderHono } from 'hono-4.6';
import * as h from 'hookscope';
import { hooksMiddleware as h3Middleware } from 'hookscope/h3';
import { hooksMiddleware as honoMiddleware } from 'hookscope/hono';
import { hooksMiddleware as koaMiddleware } from 'hookscope/koa';
import Koa from 'koa';
import { createAdaptorServer } from 'node-server-1';
import serverless from 'serverless-http';
import { WebSocket } from 'ws';
import { FORM, json, JSON_TYPE, post, value } from '../support/bodies';
import { isolate, sleep } from '../support/helpers';
import { servers } from '../support/serve';

isolate();
const { start } = servers();
const echo = { requestId: { echo: true } };

test.each([
  ['Express', express().use(h.hooksMiddleware(), async (req, res) => res.json(await h.readBody()))],
  ['Koa', new Koa().use(koaMiddleware()).use(async (ctx) => (ctx.body = await h.readBody()))],
])('under serverless-http, readBody parses the bytes on req.body, on %s', async (_, app) => {
  const event = {
    httpMethod: 'POST',
    path: '/',
    ...post(JSON_TYPE, json),
    requestContext: { identity: {} },
  };
  expect(JSON.parse((await serverless(app)(event, {})).body)).toEqual(value);
});

test.each([
  ['json', post(JSON_TYPE, json)],
  ['parseBody', post(FORM, 'name=Zo%C3%AB')],
])('on Hono 4.6, readBody works after c.req.%s()', async (reader, request) => {
  const app = new OlderHono().use('*', honoMiddleware());
  app.post('/', async (c) => (await c.req[reader](), c.json(await h.readBody())));
  expect(await (await app.request('/', { method: 'POST', ...request })).json()).toEqual(value);
});

test("h3's WebSocket upgrade works with the id echoed", async () => {
  const app = new H3().use(h3Middleware(echo));
  app.get('/', defineWebSocketHandler({ message: (peer) => void peer.send('pong') }));
  const plugins = [plugin({ resolve: async (request) => (await app.fetch(request)).crossws })];
  const server = serve(app, {
    hostname: '127.0.0.1',
    port: 0,
    silent: true,
    gracefulShutdown: false,
    plugins,
  });
  await server.ready();
  const socket = new WebSocket(server.url.replace('http', 'ws'));
  await once(socket, 'open');
  socket.send('ping');
  expect(String((await once(socket, 'message'))[0])).toBe('pong');
  socket.terminate();
  await server.close(true);
});

// Last, because it replaces the global Response.
test('on @hono/node-server 1, the result of a fetch is echoed, and a stream has the context', async () => {
  const pull = (out) =>
    sleep(1).then(() => (out.enqueue(Buffer.from(h.useRequestId())), out.close()));
  const app = new Hono()
    .use(honoMiddleware(echo))
    .get('/relayed', () => fetch('data:text/plain,fetched'))
    .get('/stream', () => new Response(new ReadableStream({ pull }, { highWaterMark: 0 })));
  for (const fetch of [app.fetch, (request) => app.fetch(request)]) {
    const client = await start(createAdaptorServer({ fetch }));
    expect(await client.send('/relayed', { id: 'r' })).toMatchObject({
      text: 'fetched',
      headers: { 'x-request-id': 'r' },
    });
    expect((await client.send('/stream', { id: 'r' })).text).toBe('r');
  }
});
