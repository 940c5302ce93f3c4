import { AsyncLocalStorage } from 'node:async_hooks';
import { randomUUID } from 'node:crypto';
import type { FastifyInstance } from 'fastify';
import { z } from 'zod';

/** What applications really call. Each of `calls` gives 1. */
export interface BuiltIns {
  /** Runs `fn` in a request whose state has three values and one keyed count. */
  run(fn: () => void): Promise<void>;
  calls: Record<string, () => number>;
  /** A whole context in which a state is made on first use. */
  withData(value: number): Promise<number>;
  /** Adds a route that uses the id, the user, the logger, a validated body, a cleanup and the outcome. */
  realistic(app: FastifyInstance): void;
}

const Order = z.object({ n: z.number() });
const headers = { 'x-request-id': 'r', host: 'h' };
const findUser = async (token: string | undefined) => (token === 'secret' ? { id: 1 } : undefined);

interface Store {
  headers: Record<string, unknown>;
  id: string;
  values: Record<string, number>;
  createdAt: number;
  updatedAt: number;
  count: number;
  counts: Record<string, number>;
  visits: { total: number };
  cart?: { total: number };
  cleanups: (() => void)[];
}

export function byHand(): BuiltIns {
  const storage = new AsyncLocalStorage<Partial<Store>>();
  const store = () => storage.getStore() as Store;
  // Not a literal with members after a spread, which is many times slower on Node 20.
  const snapshot = ({ values, counts, createdAt, updatedAt }: Store): Record<string, unknown> => {
    const copy: Record<string, unknown> = Object.assign({}, values);
    copy.counts = { ...counts };
    copy.stateCreatedAt = new Date(createdAt);
    copy.stateUpdatedAt = new Date(updatedAt);
    return copy;
  };
  const cart = () => (store().cart ??= { total: 0 });
  const log = (message: string, fields: object) => {
    const head = { time: new Date().toISOString(), level: 'info', requestId: store().id, message };
    console.info(JSON.stringify(Object.assign(head, fields)));
  };

  return {
    async run(fn) {
      const [values, counts, now] = [{ a: 1, b: 2, c: 3 }, { query: 1 }, Date.now()];
      const times = { createdAt: now, updatedAt: now };
      storage.run(
        { headers, id: 'r', values, ...times, count: 0, counts, visits: { total: 0 } },
        fn,
      );
    },
    calls: {
      useState: () => snapshot(store()).a as number,
      updateState() {
        const current = store();
        Object.assign(current.values, { a: 1 });
        current.updatedAt = Date.now();
        return snapshot(current).a as number;
      },
      useHeaders: () => (store().headers.host as string).length,
      useCount: () => Math.sign(++store().count),
      useRequestId: () => store().id.length,
      execute: () => Math.sign((store().visits.total += 1)),
    },
    withData: (value) =>
      storage.run({}, async () => {
        cart().total = value;
        await null;
        return cart().total + cart().total + cart().total;
      }),
    realistic(app) {
      app.addHook('onRequest', (request, reply, done) => {
        const [started, cleanups] = [performance.now(), [] as (() => void)[]];
        const own = {
          id: (request.headers['x-request-id'] as string) ?? randomUUID(),
          headers: request.headers,
          cleanups,
        };
        reply.raw.once('close', () =>
          storage.run(own, () => {
            const { method, routeOptions, url } = request;
            log('Request succeeded', {
              method,
              route: routeOptions.url,
              path: url.split('?')[0],
              status: 'succeeded',
              statusCode: reply.statusCode,
              durationMs: performance.now() - started,
            });
            for (const cleanup of cleanups) cleanup();
          }),
        );
        storage.run(own, done);
      });
      app.post('/:n', async ({ body }) => {
        const user = await findUser(
          /^Bearer (\S+)$/i.exec(store().headers.authorization as string)?.[1],
        );
        const { n } = Order.parse(body);
        store().cleanups.push(() => {});
        log('Order placed', { userId: user!.id });
        return { total: n * 3 };
      });
    },
  };
}

export async function withHookscope(): Promise<BuiltIns> {
  const h = await import('hookscope');
  const { hooksPlugin } = await import('hookscope/fastify');
  const { runWithRequest } = await import('hookscope/testing');
  const { useState, updateState, useStateValue, useHeaders, useCount, useRequestId } = h;
  const [useVisits] = h.createHook({
    data: () => ({ total: 0 }),
    execute: (state, by = 1) => (state.total += by),
  });
  const [useCart] = h.createHook({ data: () => ({ total: 0 }) });
  const { useUserOrThrow } = h.createUserHook(() => findUser(h.useBearerToken()));

  return {
    run: (fn) =>
      runWithRequest({ headers }, () => {
        updateState({ a: 1, b: 2, c: 3 });
        useCount('query');
        fn();
      }),
    calls: {
      useState: () => useState().a as number,
      updateState: () => updateState({ a: 1 }).a as number,
      useStateValue: () => useStateValue('a') as number,
      useHeaders: () => useHeaders().host!.length,
      useCount: () => Math.sign(useCount()),
      useRequestId: () => useRequestId().length,
      execute: () => Math.sign(useVisits(1)),
    },
    withData: (value) =>
      h.runHookContext(async () => {
        useCart().total = value;
        await null;
        return useCart().total + useCart().total + useCart().total;
      }),
    realistic(app) {
      app.register(hooksPlugin, { onEnd: h.logOutcome });
      app.post('/:n', async () => {
        const user = await useUserOrThrow();
        const { n } = h.useValidatedBody(Order);
        h.onCleanup(() => {});
        h.useLogger().info('Order placed', { userId: user.id });
        return { total: n * 3 };
      });
    },
  };
}
