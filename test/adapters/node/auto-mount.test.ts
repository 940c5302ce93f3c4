import { createServer } from 'node:http';
import { getRequestListener } from '@hono/node-server';
import { afterEach, beforeEach, expect, jest, test } from '@jest/globals';
import { createRequestListener } from '@remix-run/node-fetch-server';
import express from 'express';
import { Hono } from 'hono';
import * as h from 'hookscope';
import { hooksHandler } from 'hookscope/fetch';
import { hooksMiddleware as honoMiddleware } from 'hookscope/hono';
import { autoMount } from 'hookscope/node';
import { isolate, until, withCode } from '../../support/helpers';
import { runTs } from '../../support/run';
import { servers } from '../../support/serve';

isolate();
const { start } = servers();
beforeEach(() => h.configureHooks({ strict: true }));
afterEach(() => autoMount()());

const show = (req, res) => res.end(h.hasHookContext() ? h.useRequestId() : 'none');

test('it reaches a server that is listening already, a second call adds nothing, and it can be turned off', async () => {
  const client = await start(createServer(show));
  const ask = async () => (await client.send('/', { id: 'r' })).text;
  const [onEnd, other] = [jest.fn(), jest.fn()];
  expect(await ask()).toBe('none');
  const stop = autoMount({ onEnd });
  expect([autoMount({ onEnd: other }), await ask()]).toEqual([stop, 'r']);
  await h.drainHookContexts();
  stop();
  expect([await ask(), onEnd.mock.calls.length, other.mock.calls.length]).toEqual(['none', 1, 0]);
  expect(() => autoMount({ echo: true })).toThrow(withCode('HOOK_INVALID_ARGUMENT', 'autoMount'));
});

test("a server's listeners keep their order, and can be listed and removed", async () => {
  autoMount();
  const counts = [];
  const count = () => counts.push(h.useCount());
  const server = createServer().once('request', count).on('request', count).on('request', show);
  const client = await start(server);
  await client.send('/');
  await client.send('/');
  expect([counts, server.listeners('request')]).toEqual([
    [1, 2, 1],
    [count, show],
  ]);
  expect(server.off('request', count).listeners('request')).toEqual([show]);
});

test("a listener of 'checkContinue' has the context too", async () => {
  autoMount();
  const client = await start(createServer().on('checkContinue', show));
  expect(
    (await client.send('/', { id: 'r', body: 'x', headers: { expect: '100-continue' } })).text,
  ).toBe('r');
});

const counted = () => Response.json(h.useCount());

test.each([
  ['Express', () => express().use(h.hooksMiddleware(), (req, res) => res.json(h.useCount()))],
  [
    'Hono',
    () =>
      getRequestListener(new Hono().use(honoMiddleware()).get('/', counted).fetch, {
        overrideGlobalObjects: false,
      }),
  ],
  ['a fetch handler that sees nothing of Node', () => createRequestListener(hooksHandler(counted))],
])('the adapter of %s joins its context', async (_, create) => {
  const onEnd = jest.fn();
  autoMount({ onEnd });
  const listener = create();
  const client = await start(createServer((req, res) => (h.useCount(), listener(req, res))));
  expect((await client.send('/?a=1', { headers: { cookie: 'a=1' } })).json()).toBe(2);
  await h.drainHookContexts();
  expect(onEnd).toHaveBeenCalledTimes(1);
});

test('a request that the application makes to a handler of its own does not', async () => {
  autoMount();
  const inner = hooksHandler(counted);
  const ask = async (...args) => (await inner(new Request(...args))).json();
  const client = await start(
    createServer(async (req, res) => {
      h.useCount();
      res.end(
        String([
          await ask('http://test/other'),
          await ask('http://test/', { headers: { cookie: 'other' } }),
        ]),
      );
    }),
  );
  expect((await client.send('/')).text).toBe('1,1');
});

test('a request that arrived before the package was loaded gets no shared user', async () => {
  expect(await runTs('test/adapters/node/fixtures/loaded-late.ts')).toBe('HOOK_NO_CONTEXT user\n');
});

test('a port that is open is no request in flight', async () => {
  expect(await runTs('test/adapters/node/fixtures/open-port.ts')).toBe('start-up\n');
});

test.each([
  [{ trust: false, generate: () => 'made' }, 'made'],
  [{ header: 'x-other' }, 'other'],
])('an adapter says where the id that it echoes comes from: %j', async (requestId, id) => {
  autoMount({ requestId: { echo: true } });
  const app = express().use(h.hooksMiddleware({ requestId }), show);
  const client = await start(createServer(app));
  const { text, headers } = await client.send('/', { id: 'r', headers: { 'x-other': 'other' } });
  expect([text, headers[requestId.header ?? 'x-request-id']]).toEqual([id, id]);
});

test('pipelined requests whose client leaves are abandoned, with no error', async () => {
  const [outcomes, responses] = [[], []];
  autoMount({ onEnd: () => outcomes.push(h.useOutcome()) });
  const client = await start(createServer((req, res) => responses.push([res, h.useAbortSignal()])));
  const connection = client.pipeline(['a', 'b', 'c']);
  await until(() => responses.length === 3);
  connection.hangUp();
  await until(() => responses.every(([, signal]) => signal.aborted));
  for (const [res] of responses) res.end();
  await h.drainHookContexts();
  expect(outcomes).toEqual(Array(3).fill({ status: 'abandoned', durationMs: expect.any(Number) }));
});

test('a listener that destroys its response with an error has finished', async () => {
  const [outcomes, error] = [[], new Error('upstream')];
  autoMount({ onEnd: () => outcomes.push(h.useOutcome()), abortGraceMs: 600_000 });
  const client = await start(createServer((req, res) => void res.destroy(error)));
  await expect(client.send('/')).rejects.toThrow();
  await until(() => outcomes.length > 0);
  expect(outcomes).toMatchObject([{ status: 'failed', error }]);
});
