import { beforeEach, expect, test } from '@jest/globals';
import * as h from 'hookscope';
import { runWithRequest } from 'hookscope/testing';
import { isolate, withCode } from '../support/helpers';

const seen = isolate();
beforeEach(() => h.configureHooks({ strict: true }));

const [, updateTenant] = h.createPropagatedHook({ key: 'tenant' });
const { useUser } = h.createUserHook(() => ({ id: 1 }));
const [useLoader] = h.createHook({ name: 'useLoader', data: () => new Map() });
const [useOwnLoader] = h.createHook({ data: () => new Map(), dispose: () => {} });
const [useLocale] = h.createHook({ data: () => 'en' });
const [usePool] = h.createHook({ scope: 'process', data: () => ({}) });

/** One request, with a child context for each tenant. */
const batch = (tenants, use, before = () => {}) =>
  runWithRequest({}, async () => {
    before();
    for (const tenant of tenants) {
      const call = () => (tenant && updateTenant(tenant), use());
      await h.runHookContext(call, { inherit: true });
    }
  });

test.each([
  ['their own', ['a', 'b'], undefined],
  ["their own and the request's", ['a', undefined], () => updateTenant('b')],
  ["the request's and their own", [undefined, 'a'], () => updateTenant('b')],
])('children that share a state under different tenants warn: %s', async (_, tenants, before) => {
  await batch(tenants, useLoader, before);
  expect(seen.warnings()).toEqual([withCode('HOOK_STATE_REPLACED', 'useLoader.*dispose')]);
});

test.each(
  [
    ['one tenant', ['a', 'a'], useLoader],
    ['no tenant', [undefined, undefined], useLoader],
    ['a state that the request has made', ['a', 'b'], useLoader, useLoader],
    ['a hook with dispose', ['a', 'b'], useOwnLoader],
    ['a primitive', ['a', 'b'], useLocale],
    ['a process-scoped hook', ['a', 'b'], usePool],
    ['the user and built-in hooks', ['a', 'b'], () => [useUser(), h.useLogger(), h.useCount()]],
    ['no strict', ['a', 'b'], useLoader, () => h.configureHooks({ strict: false })],
    ["fallback: 'allow'", ['a', 'b'], useLoader, () => h.configureHooks({ fallback: 'allow' })],
  ].map(([title, tenants, use, before]) => ({ title, tenants, use, before })),
)('there is no warning for $title', async ({ tenants, use, before }) => {
  await batch(tenants, use, before);
  expect(seen.warnings()).toEqual([]);
});
