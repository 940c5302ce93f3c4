import { describe, expect, test } from '@jest/globals';
import * as h from 'hookscope';
import { useExpress } from 'hookscope/express';
import { useFastify } from 'hookscope/fastify';
import { useH3 } from 'hookscope/h3';
import { useHono } from 'hookscope/hono';
import { useKoa } from 'hookscope/koa';
import { getContext } from 'hookscope/remix';
import { mockHook, runWithRequest } from 'hookscope/testing';
import { isolate, withCode } from '../support/helpers';

isolate();
const UUID = /^[\da-f]{8}(-[\da-f]{4}){3}-[\da-f]{12}$/;

test('outside a request, the request hooks are empty', async () => {
  expect([h.useHeaders(), h.useQuery(), h.useParams(), h.useCookies()]).toEqual([{}, {}, {}, {}]);
  for (const use of [
    h.useBody,
    h.readBody,
    h.useRequest,
    h.useAuthorizationHeader,
    h.useBearerToken,
  ]) {
    expect(await use()).toBeUndefined();
  }
  expect(h.useRequestId()).toMatch(UUID);
  expect(h.useAbortSignal().aborted).toBe(false);
});

test.each([useExpress, useFastify, useKoa, useHono, useH3, getContext])(
  '%p says what to mount',
  (use) => {
    expect(use).toThrow(withCode('HOOK_NO_REQUEST', `^${use.name} .* Mount`));
  },
);

test.each([
  ['bearer  abc', 'abc'],
  ['BEARER abc ', 'abc'],
  ['Basic abc', undefined],
  ['Bearer', undefined],
  ['Bearerabc', undefined],
  ['Bearer a b', undefined],
])('Authorization: %s gives the token %p', (Authorization, token) => {
  h.updateHeaders({ headers: { Authorization } });
  expect([h.useAuthorizationHeader(), h.useBearerToken()]).toEqual([Authorization, token]);
  expect(
    h.withHook(h.useHeaders, { headers: new Headers({ Authorization }) }, h.useBearerToken),
  ).toBe(token);
});

test('an updater gets the current value, and derived hooks follow it', () =>
  runWithRequest(
    {
      method: 'put',
      url: '/a?x=1&x=2',
      headers: { Cookie: 'a=1; b=%20; c=%', Authorization: 'Bearer old' },
      params: { id: '1' },
      body: { n: 1 },
    },
    async () => {
      expect([h.useCookies(), h.useBearerToken()]).toEqual([{ a: '1', b: ' ', c: '%' }, 'old']);
      h.setHeaders(({ headers }) => ({ headers: { ...headers, Authorization: 'Bearer new' } }));
      expect([h.useCookies().a, h.useBearerToken()]).toEqual(['1', 'new']);
      h.configureHeadersHook({ headers: { cookie: 'z=9' } });
      expect(h.useCookies()).toEqual({ z: '9' });

      h.updateQuery(({ query }) => ({ query: { ...query, y: '3' } }));
      h.updateParams((state) => Object.assign(state, { params: { ...state.params, more: '2' } }));
      h.updateBody(({ body }) => ({ body: { n: body.n + 1 } }));
      h.updateRequest(({ request }) => ({ request: { ...request, ip: '::1' } }));
      expect([h.useQuery(), h.useParams(), await h.readBody(), h.useRequest()]).toEqual([
        { x: ['1', '2'], y: '3' },
        { id: '1', more: '2' },
        { n: 2 },
        { method: 'PUT', url: '/a?x=1&x=2', path: '/a', ip: '::1' },
      ]);
    },
  ));

test('an update without its wrapper is refused, and changes nothing', () => {
  h.updateHeaders({ headers: { a: '1' } });
  expect(() => h.updateHeaders({ authorization: 'x' })).toThrow(
    withCode('HOOK_INVALID_ARGUMENT', '{ headers: '),
  );
  expect(() => h.updateRequestId('x')).toThrow(withCode('HOOK_INVALID_ARGUMENT', '{ requestId: '));
  expect(h.useHeaders()).toEqual({ a: '1' });
});

describe('useRequestId', () => {
  const idFor = (id) => runWithRequest({ headers: { 'X-Request-Id': id } }, h.useRequestId);

  test.each(['a', 'req-1_2.3:4/5=', 'x'.repeat(200)])('takes %p from the caller', async (id) => {
    expect(await idFor(id)).toBe(id);
  });

  test.each(['', 'x'.repeat(201), 'a b', 'a\nb', 'é', '"', "'", '\\', '<', '>', '\x7f'])(
    'makes its own instead of %p',
    async (id) => {
      expect(await idFor(id)).toMatch(UUID);
    },
  );

  test('is stable in a context, differs between them, and can be given', async () => {
    const [first, again] = await h.runHookContext(() => [h.useRequestId(), h.useRequestId()]);
    expect(again).toBe(first);
    expect(await h.runHookContext(h.useRequestId)).not.toBe(first);
    h.updateHeaders({ headers: { 'X-Request-ID': 'by-header' } });
    expect(h.useRequestId()).toBe('by-header');
    h.updateRequestId({ requestId: 'given' });
    expect(h.useRequestId()).toBe('given');
  });
});

test('mockHook replaces data in every context, until a reset', async () => {
  const [useClock] = h.createHook({ scope: 'process', data: () => 'real' });
  expect(useClock()).toBe('real');
  mockHook(useClock, () => 'fake');
  mockHook(h.useRequestId, () => ({ requestId: 'fixed' }));
  expect(await runWithRequest({}, () => [useClock(), h.useRequestId()])).toEqual(['fake', 'fixed']);
  await h.resetGlobalContext();
  expect(await runWithRequest({}, () => [useClock(), h.useRequestId()])).toEqual([
    'real',
    expect.stringMatching(UUID),
  ]);
  expect(() => mockHook(useClock, 'fake')).toThrow(withCode('HOOK_INVALID_ARGUMENT', 'a function'));
});

test.each([
  [
    () => h.updateRequestId({ requestId: 7 }),
    'The requestId of useRequestId must be a non-empty string, but is 7.',
  ],
  [
    () => h.updateCount({ count: '7' }),
    'The count given to updateCount must be a finite number, but is "7".',
  ],
  [
    () => h.updateQuery({ token: 'secret', page: 2 }),
    'The state of useQuery must be an object like { query: … }, but is an object with "token" (a string), "page" (a number).',
  ],
])('an error names the part that is wrong: %#', (fn, message) => {
  expect(fn).toThrow(message);
});
