import { once } from 'node:events';
import websocket from '@fastify/websocket';
import { expect, test } from '@jest/globals';
import { draining } from 'docs/endings/lambda';
import express from 'express';
import fastify from 'fastify';
import { Hono } from 'hono';
import { handle } from 'hono/aws-lambda';
import * as h from 'hookscope';
import { hooksPlugin } from 'hookscope/fastify';
import { hooksMiddleware as honoMiddleware } from 'hookscope/hono';
import serverless from 'serverless-http';
import { WebSocket } from 'ws';
import { isolate, sleep, until } from '../support/helpers';

isolate();

test.each([
  [
    'serverless-http',
    (answer) => serverless(express().use(h.hooksMiddleware(), (req, res) => res.send(answer()))),
  ],
  [
    'hono/aws-lambda',
    (answer) => handle(new Hono().use(honoMiddleware()).get('/', (c) => c.text(answer()))),
  ],
])('on Lambda with %s, work and cleanups are over when the handler returns', async (_, create) => {
  const log = [];
  const handler = create(() => {
    h.waitUntil(sleep(30).then(() => log.push('work')));
    h.onCleanup(() => sleep(30).then(() => log.push(h.useOutcome().status)));
    return 'ok';
  });
  const event = {
    httpMethod: 'GET',
    path: '/',
    headers: { host: 'test' },
    requestContext: { identity: {} },
  };
  expect([(await draining(handler)(event, {})).body, log]).toEqual(['ok', ['work', 'succeeded']]);
});

test.each([
  ['closes', (client) => client.close()],
  ['is cut off', (client) => client.terminate()],
])(
  'a route of @fastify/websocket is cleaned up when its socket %s, and not before',
  async (_, leave) => {
    h.configureHooks({ strict: true });
    const log = [];
    const [useResource] = h.createHook({
      data: h.useRequestId,
      dispose: () => log.push(h.useOutcome()),
    });
    const app = fastify().register(hooksPlugin, { abortGraceMs: 10 });
    await app.register(websocket);
    app.get('/', { websocket: true }, async (socket) => {
      h.bindCallbacks(socket)
        .on('message', () => socket.send(useResource()))
        .on('close', () => log.push(`closing ${useResource()}`));
    });
    const origin = await app.listen({ host: '127.0.0.1', port: 0 });
    const client = new WebSocket(origin.replace('http', 'ws'), {
      headers: { 'x-request-id': 'r' },
    });
    await once(client, 'open');
    await sleep(60);
    client.send('ping');
    expect([String((await once(client, 'message'))[0]), log]).toEqual(['r', []]);
    leave(client);
    await until(() => log.length === 2);
    expect(log).toEqual([
      'closing r',
      expect.objectContaining({ status: 'succeeded', statusCode: 101 }),
    ]);
    await app.close();
  },
);
