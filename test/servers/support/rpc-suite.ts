// What tRPC and oRPC must both do with the recipe of docs/trpc.md.

import { EventEmitter, on } from 'node:events';
import { expect, test } from '@jest/globals';
import DataLoader from 'dataloader';
import { createLoader } from 'docs/trpc/loader';
import * as h from 'hookscope';
import { checkIsolation } from 'hookscope/testing';
import { allClosed, gate, sleep, until } from '../../support/helpers';
import { meeting, strictServers } from './in-process';

export const [useTenant, updateTenant] = h.createPropagatedHook({ key: 'tenant' });
const { useUserOrThrow } = h.createUserHook(() => h.useBearerToken());

const whoami = async () => `${await useUserOrThrow()} at ${useTenant()}`;
const loadRows = async (ids) => ids.map((id) => `${id} of ${useTenant()}`);
const USERS = ['first', 'second'];
const TENANTS = Array.from({ length: 10 }, (_, index) => `t${index}`);

/**
 * `stack.listener(base, resolver)` serves `resolver` as a query and as a subscription, after `base`
 * and a middleware that sets the tenant of the input. `stack.client(url, user)` calls them.
 */
export function testRpc(stack) {
  const { serve, warningCodes } = strictServers();

  async function connect(resolver, base = stack.recipe) {
    const seen = { requests: 0 };
    const listener = stack.listener(base, resolver);
    const url = await serve((req, res) => (seen.requests++, listener(req, res)));
    const clientOf = (user) => stack.client(url, user);
    const batch = (user, tenants = TENANTS) => Promise.all(tenants.map(clientOf(user).query));
    return Object.assign(seen, { clientOf, batch });
  }

  test("each call of two users' batches has its own tenant", async () => {
    const meet = meeting(20);
    const server = await connect(() => meet().then(whoami));
    expect(await Promise.all(USERS.map((user) => server.batch(user)))).toEqual(
      USERS.map((user) => TENANTS.map((tenant) => `${user} at ${tenant}`)),
    );
    expect(server.requests).toBe(2);
  });

  test('without the recipe they share one, and strict warns', async () => {
    const meet = meeting(10);
    const { batch } = await connect(() => meet().then(whoami), stack.bare);
    expect(new Set(await batch('first')).size).toBe(1);
    expect(warningCodes()).toEqual(['HOOK_STATE_REPLACED']);
  });

  test('each call has its own loader', async () => {
    const { useLoader } = createLoader(loadRows);
    const { batch } = await connect(() => useLoader().load('7'));
    expect(await batch('first')).toEqual(TENANTS.map((tenant) => `7 of ${tenant}`));
  });

  test('the recipe passes checkIsolation', async () => {
    const { useLoader } = createLoader(loadRows);
    const { batch } = await connect(async () => [await whoami(), await useLoader().load('7')]);
    await checkIsolation((copy) => batch(`user-${copy}`, ['a', 'b']));
  });

  test('a loader without dispose is shared by a batch, and strict warns', async () => {
    const [useLoader] = h.createHook({ data: () => new DataLoader(loadRows) });
    const { batch } = await connect(() => useLoader().load('7'));
    expect(await batch('first', ['a', 'b'])).toEqual(['7 of a', '7 of a']);
    expect(warningCodes()).toEqual(['HOOK_STATE_REPLACED']);
  });

  test("a hook's data sees the call's tenant with dispose, and strict warns without", async () => {
    const data = () => useTenant() ?? 'none';
    const [[useShared], [useOwn]] = [h.createHook({ data }), h.createHook({ data, dispose() {} })];
    expect(await (await connect(() => useOwn())).batch('first', ['a', 'b'])).toEqual(['a', 'b']);
    expect(warningCodes()).toEqual([]);
    expect(await (await connect(() => useShared())).batch('first', ['a'])).toEqual(['none']);
    expect(warningCodes()).toEqual(['HOOK_STATE_REPLACED']);
  });

  test('a call is cleaned up while its batch goes on', async () => {
    const cleaned = gate();
    const { batch } = await connect(async () => {
      if (useTenant() === 'quick') h.onCleanup(() => cleaned.open(useTenant()));
      return useTenant() === 'quick' ? 'done' : `after ${await cleaned}`;
    });
    expect(await batch('first', ['quick', 'slow'])).toEqual(['done', 'after quick']);
  });

  test('the answer does not wait for waitUntil, whose work keeps the tenant', async () => {
    const [answered, done] = [gate(), gate()];
    const { batch } = await connect(() => h.waitUntil(answered.then(whoami).then(done.open)));
    await batch('first', ['a']);
    answered.open();
    expect(await done).toBe('first at a');
  });

  test('a stranger is unauthorized', async () => {
    const { clientOf } = await connect(whoami);
    await expect(clientOf('').query('a')).rejects.toMatchObject(stack.unauthorized);
  });

  test('subscribers keep their users and tenants, load each event afresh, and are cleaned up on leaving', async () => {
    const bus = new EventEmitter();
    const steps = [];
    let version = 0;
    const { watch } = createLoader(async (ids) => ids.map(() => `v${version} of ${useTenant()}`));
    const { clientOf } = await connect(async function* ({ signal }) {
      h.onCleanup(() => steps.push(`cleanup ${useTenant()}`));
      const ids = async function* () {
        for await (const [id] of on(bus, 'change', { signal })) yield id;
      };
      try {
        for await (const row of watch(ids())) yield `${row} for ${await whoami()}`;
      } finally {
        steps.push(`end ${useTenant()}`);
      }
    });
    const heard = [[], []];
    const leavers = USERS.map((user, at) =>
      clientOf(user).subscribe(TENANTS[at], (text) => heard[at].push(text)),
    );
    await until(() => bus.listenerCount('change') === 2);
    for (version of [1, 2]) {
      bus.emit('change', '7');
      await until(() => heard.every((texts) => texts.length === version));
    }
    expect(heard).toEqual([
      ['v1 of t0 for first at t0', 'v2 of t0 for first at t0'],
      ['v1 of t1 for second at t1', 'v2 of t1 for second at t1'],
    ]);
    expect(steps).toEqual([]);
    for (const [at, leave] of leavers.entries()) {
      leave();
      await until(() => steps.length === 2 * (at + 1));
    }
    expect(steps).toEqual(['end t0', 'cleanup t0', 'end t1', 'cleanup t1']);
    await allClosed();
  });

  test('a subscription passes checkIsolation', async () => {
    const { clientOf } = await connect(async function* () {
      yield await sleep(1).then(whoami);
    });
    await checkIsolation(
      (copy) => new Promise((resolve) => clientOf(`user-${copy}`).subscribe('a', resolve)),
    );
  });

  test.each(['recipe', 'bare'])(
    'strict warns that a subscription misses a withHook around next: %s',
    async (base) => {
      const [useOrg] = h.createPropagatedHook({ key: 'org' });
      const withOrg = stack[base].use(({ next }) => h.withHook(useOrg, 'acme', () => next()));
      const { clientOf } = await connect(async function* () {
        yield useOrg() ?? 'none';
      }, withOrg);
      await new Promise((resolve) => clientOf('first').subscribe('a', resolve));
      expect(warningCodes()).toEqual(['HOOK_STATE_REPLACED']);
    },
  );

  return { warningCodes };
}
