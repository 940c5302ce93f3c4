// Nitro, and so Nuxt, answers a fetch of its own routes in-process, on node-mock-http's objects.

import { expect, test } from '@jest/globals';
import * as h from 'hookscope';
import { hooksHandler } from 'hookscope/node';
import { fetchNodeRequestHandler } from 'node-mock-http';
import { allClosed, isolate, sleep } from '../support/helpers';

isolate();

const call = (handler, url, init) => fetchNodeRequestHandler(hooksHandler(handler), url, init);

test('a call inside another has its own query, and is cleaned up first', async () => {
  const cleaned = [];
  async function handler(req, res) {
    h.onCleanup(() => cleaned.push(h.useQuery().name));
    const inner = req.url.startsWith('/page') && (await call(handler, '/api?name=api'));
    await sleep(1);
    res.end(`${h.useQuery().name} ${inner ? await inner.text() : 'alone'}`);
  }
  expect(await (await call(handler, '/page?name=page')).text()).toBe('page api alone');
  await allClosed();
  expect(cleaned).toEqual(['api', 'page']);
});

test('an answer counts as sent, with its status', async () => {
  let ending;
  await call((req, res) => {
    const signal = h.useAbortSignal();
    h.onCleanup(() => (ending = { ...h.useOutcome(), isAborted: signal.aborted }));
    res.statusCode = 201;
    res.end();
  }, '/');
  await allClosed();
  expect(ending).toMatchObject({ status: 'succeeded', statusCode: 201, isAborted: false });
});

test('a late error is answered', async () => {
  const refuse = () => sleep(1).then(() => Promise.reject(new h.UnauthorizedError()));
  expect((await call(refuse, '/')).status).toBe(401);
});

test.each([
  ['{"quantity":2}', 200, { read: { quantity: 2 } }],
  ['{', 400, { code: 'HOOK_BODY_MALFORMED' }],
])('the body %s is parsed as one from a socket is', async (body, status, answer) => {
  const echo = async (req, res) => res.end(JSON.stringify({ read: await h.readBody() }));
  const headers = { 'content-type': 'application/json' };
  const response = await call(echo, '/', { method: 'POST', headers, body });
  expect([response.status, await response.json()]).toMatchObject([status, answer]);
});
