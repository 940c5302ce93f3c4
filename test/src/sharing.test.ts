import { beforeEach, describe, expect, test } from '@jest/globals';
import * as h from 'hookscope';
import { runWithRequest } from 'hookscope/testing';
import { isolate, sleep, withCode } from '../support/helpers';

const seen = isolate();
beforeEach(() => h.configureHooks({ strict: true }));

const [useTenant, updateTenant] = h.createPropagatedHook({ key: 'tenant' });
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

const made = (data, more) => h.createHook({ name: 'useMade', data, ...more })[0];
const inChild = (use) => h.runHookContext(() => (updateTenant('b'), use()), { inherit: true });
const overridden = (use) => h.withHook(useTenant, 'b', use);
const inRequest = (fn) => runWithRequest({}, () => (updateTenant('a'), fn()));

describe.each([inChild, overridden])(
  'a state that data makes from the tenant, read %p',
  (place) => {
    test.each([
      ['at once', () => made(() => useTenant())],
      ['after an await', () => made(() => sleep(1).then(() => useTenant()))],
      ['through another hook', (useInner = made(() => useTenant())) => made(() => useInner())],
      [
        'through another async hook',
        (useInner = made(() => sleep(1).then(() => useTenant()))) => made(() => useInner()),
      ],
    ])('warns: %s', async (_, define) => {
      for (const isMadeBefore of [false, true]) {
        const use = define();
        await h.resetGlobalContext();
        await inRequest(() => (isMadeBefore && use(), place(use)));
        expect(seen.warnings()).toEqual([
          withCode('HOOK_STATE_REPLACED', 'useMade reads .*tenant'),
        ]);
      }
    });

    test.each([
      ['execute reads it', made(() => 1, { execute: () => useTenant() })],
      ['data has its own', made(() => h.withHook(useTenant, 'own', () => useTenant()))],
      ['data reads only the user', made(() => useUser())],
    ])('does not warn if %s', async (_, use) => {
      await inRequest(() => place(use));
      expect(seen.warnings()).toEqual([]);
    });
  },
);

test('a state that is made from the tenant does not warn under an equal one', async () => {
  const use = made(() => useTenant());
  expect(await inRequest(() => h.withHook(useTenant, 'a', use))).toBe('a');
});

describe('a generator that leaves withHook in a promise', () => {
  async function* tenants() {
    yield useTenant();
  }

  test.each([
    ['alone', async () => tenants()],
    ['in a result', async () => ({ data: tenants() })],
  ])('warns: %s', async (_, fn) => {
    await inRequest(() => overridden(fn));
    expect(seen.warnings()).toEqual([withCode('HOOK_STATE_REPLACED', 'bindHookContext')]);
  });

  test('keeps the tenant, with no warning, if it is bound', async () => {
    const bound = async () => h.bindHookContext(tenants());
    expect((await inRequest(async () => (await overridden(bound)).next())).value).toBe('b');
  });

  test('a promise with members of its own is given as it is', () =>
    inRequest(() => {
      const cancellable = Object.assign(Promise.resolve(), { cancel() {} });
      expect(overridden(() => cancellable)).toBe(cancellable);
    }));
});
