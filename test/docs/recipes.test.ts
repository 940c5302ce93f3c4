import { EventEmitter, once } from 'node:events';
import { createServer } from 'node:http';
import { expect, jest, test } from '@jest/globals';
import { callInternal, trustInternal } from 'docs/across-processes/internal';
import { updateTenant, useTenant } from 'docs/across-processes/tenant';
import { every } from 'docs/context-loss/cron';
import { streamNews } from 'docs/express/events';
import { createLoader } from 'docs/trpc/loader';
import { onConnection } from 'docs/websockets/websocket';
import { createApp } from 'docs/fastify/fastify-app';
import { createApp as createHonoApp } from 'docs/fetch/hono-app';
import { addChat } from 'docs/websockets/chat';
import express from 'express';
import { H3 } from 'h3';
import * as h from 'hookscope';
import { hooksHandler } from 'hookscope/fetch';
import { hooksMiddleware as h3Middleware } from 'hookscope/h3';
import { Server } from 'socket.io';
import { io as connectTo } from 'socket.io-client';
import { WebSocket, WebSocketServer } from 'ws';
import { FORM, post } from '../support/bodies';
import { allClosed, isolate, sleep, until } from '../support/helpers';
import { servers } from '../support/serve';

isolate();
const { start } = servers();
const ids = ['a', 'b'];

test("WebSocket: each message has its connection's headers, and its own cleanups", async () => {
  const cleanup = jest.fn();
  const server = createServer();
  const handle = async (text) => (
    h.onCleanup(cleanup),
    await sleep(5),
    `${text} ${h.useBearerToken()}`
  );
  new WebSocketServer({ server }).on('connection', onConnection(handle));
  const { port } = await start(server);

  await Promise.all(
    ids.map(async (id) => {
      const socket = new WebSocket(`ws://127.0.0.1:${port}`, {
        headers: { authorization: `Bearer ${id}` },
      });
      await once(socket, 'open');
      for (const text of ['one', 'two']) {
        socket.send(text);
        expect(String((await once(socket, 'message'))[0])).toBe(`${text} ${id}`);
      }
      socket.close();
    }),
  );
  expect(cleanup).toHaveBeenCalledTimes(4);
});

test('server-sent events: each stream has its own id, and is cleaned up when its client leaves', async () => {
  const bus = new EventEmitter();
  const client = await start(createServer(express().use(h.hooksMiddleware(), streamNews(bus))));
  const received = {};
  const requests = ids.map((id) =>
    client.send('/', { id, onData: (chunk) => (received[id] = String(chunk)) }),
  );
  await until(() => bus.listenerCount('news') === 2);
  bus.emit('news', 'hi');
  await until(() => received.a && received.b);
  for (const id of ids) expect(received[id]).toBe(`data: {"news":"hi","to":"${id}"}\n\n`);
  for (const request of requests) request.hangUp();
  await allClosed();
  expect(bus.listenerCount('news')).toBe(0);
});

test('cron: each run has a fresh context, also if a request started the schedule', async () => {
  const counts = [];
  const timer = await h.runHookContext(
    () => (h.useCount(), every(2, async () => void counts.push(h.useCount()))),
  );
  await until(() => counts.length >= 3).finally(() => clearInterval(timer));
  expect(new Set(counts)).toEqual(new Set([1]));
});

test('DataLoader: each request has its own batch', async () => {
  const { useLoader } = createLoader(async (keys) =>
    keys.map(() => `${keys} for ${h.useRequestId()}`),
  );
  const load = (requestId) =>
    h.runHookContext(
      () => (
        h.updateRequestId({ requestId }),
        Promise.all([useLoader().load('1'), useLoader().load('2')])
      ),
    );
  expect(await Promise.all(ids.map(load))).toEqual(ids.map((id) => Array(2).fill(`1,2 for ${id}`)));
});

test("Fastify: its own log lines have the hooks' id, and readBody reads a form", async () => {
  const lines = [];
  const app = createApp({ write: (line) => lines.push(JSON.parse(line)) });
  await app.ready();
  const { id, body } = (
    await (await start(app.server)).send('/', { id: 'ignored', ...post(FORM, 'a=1') })
  ).json();
  await until(() => lines.length === 2);
  expect([lines.map(({ reqId }) => reqId), body]).toEqual([[id, id], { a: '1' }]);
});

test("h3: inside hooksHandler, its onError and onResponse share the handler's context", async () => {
  const counts = [];
  const count = () => void counts.push(h.useCount());
  const app = new H3({ silent: true, onError: count, onResponse: count }).use(h3Middleware());
  app.get('/', () => (count(), Promise.reject(new Error())));
  await hooksHandler(app.fetch)(new Request('http://localhost/'));
  expect(counts).toEqual([1, 2, 3]);
});

test.each(['/report', '/events'])(
  'Hono: the cleanups of %s wait for work that outlives it',
  async (path) => {
    const log = [];
    const app = createHonoApp(async () => {
      h.onCleanup(() => log.push('cleanup'));
      await sleep(60);
      return String(log.push('work'));
    });
    await (await app.request(path)).body.cancel();
    await until(() => log.length === 2);
    expect(log).toEqual(['work', 'cleanup']);
  },
);

test('socket.io: a message has its sender, and an unknown token is refused', async () => {
  const server = createServer();
  const io = new Server(server);
  addChat(io, async (token) => ({ secret: 'user-1' })[token]);
  const { port } = await start(server);
  const connect = (token) =>
    connectTo(`http://127.0.0.1:${port}`, {
      auth: { token },
      forceNew: true,
      transports: ['websocket'],
    });
  const [known, unknown] = [connect('secret').emit('say', 'hi'), connect('guess')];
  const [said, [error]] = await Promise.all([once(known, 'said'), once(unknown, 'connect_error')]);
  expect([said, error.message]).toEqual([['user-1', 'hi'], 'Authentication is required.']);
  for (const client of [known, unknown]) client.close();
  await io.close();
});

test('between services: baggage is accepted from the internal caller alone', async () => {
  const app = express().use(h.hooksMiddleware(), trustInternal('secret'), (req, res) =>
    res.json([h.useRequestId(), useTenant() ?? null]),
  );
  const { port } = await start(createServer(app));
  const call = (secret) =>
    h.runHookContext(async () => {
      h.updateRequestId({ requestId: 'r1' });
      updateTenant('acme');
      return (await callInternal(`http://127.0.0.1:${port}`, secret)).json();
    });
  expect([await call('secret'), await call('guess'), await call('')]).toEqual([
    ['r1', 'acme'],
    ['r1', null],
    ['r1', null],
  ]);
});
