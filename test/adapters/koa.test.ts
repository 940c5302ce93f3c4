import { createServer } from 'node:http';
import { expect, test } from '@jest/globals';
import { bodyParser } from '@koa/bodyparser';
import * as h from 'hookscope';
import { hooksMiddleware, useKoa } from 'hookscope/koa';
import Koa from 'koa';
import { json, JSON_TYPE, post, value } from '../support/bodies';
import { isolate, sleep } from '../support/helpers';
import { servers } from '../support/serve';

isolate();
const { start } = servers();

function serve(middleware, onError = () => {}) {
  const app = new Koa().on('error', onError);
  for (const step of middleware) app.use(step);
  return start(createServer(app.callback()));
}

test("a parser after readBody gets the body, and useBody the parser's", async () => {
  const read = (ctx, next) => h.readBody().then(next);
  const client = await serve([
    hooksMiddleware(),
    read,
    bodyParser(),
    (ctx) => (ctx.body = [ctx.request.body, h.useBody() === ctx.request.body, useKoa() === ctx]),
  ]);
  expect((await client.send('/', post(JSON_TYPE, json))).json()).toEqual([value, true, true]);
});

test('a body that the parser skipped is still read', async () => {
  const client = await serve([
    hooksMiddleware(),
    bodyParser(),
    async (ctx) => (ctx.body = await h.readBody()),
  ]);
  expect((await client.send('/', post('text/plain', 'text'))).text).toBe('text');
});

test("a web stream, and the app's 'error' listener, are in the context", async () => {
  const pull = (controller) =>
    sleep(1).then(() => (controller.enqueue(h.useRequestId()), controller.close()));
  const ids = [];
  const route = (ctx) =>
    ctx.path === '/'
      ? (ctx.body = new ReadableStream({ pull }, { highWaterMark: 0 }))
      : ctx.throw(500);
  const client = await serve([hooksMiddleware(), route], () => ids.push(h.useRequestId()));
  expect((await client.send('/', { id: 'a' })).text).toBe('a');
  await client.send('/fail', { id: 'b' });
  expect(ids).toEqual(['b']);
});

test.each([
  [hooksMiddleware, 'Mount hooksMiddleware() instead'],
  [h.hooksMiddleware(), "'hookscope/koa'"],
])('a wrong mount fails the request with the fix', async (middleware, fix) => {
  const errors = [];
  const client = await serve([middleware], (error) => errors.push(error.message));
  expect((await client.send('/')).status).toBe(500);
  expect(errors).toEqual([expect.stringContaining(fix)]);
});
