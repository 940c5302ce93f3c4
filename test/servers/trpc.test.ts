import { once } from 'node:events';
import { expect, test } from '@jest/globals';
import {
  createTRPCClient,
  createWSClient,
  httpBatchLink,
  httpSubscriptionLink,
  splitLink,
  wsLink,
} from '@trpc/client';
import { createHTTPHandler } from '@trpc/server/adapters/standalone';
import { applyWSSHandler } from '@trpc/server/adapters/ws';
import { procedure, t } from 'docs/trpc/trpc';
import { EventSource } from 'eventsource';
import { WebSocket, WebSocketServer } from 'ws';
import { z } from 'zod';
import { testRpc, updateTenant, useTenant } from './support/rpc-suite';

function routerOf(base, resolver) {
  const withTenant = base.input(z.string()).use(({ input, next }) => {
    updateTenant(input);
    return next();
  });
  return t.router({ read: withTenant.query(resolver), watch: withTenant.subscription(resolver) });
}

const { warningCodes } = testRpc({
  recipe: procedure,
  bare: t.procedure,
  unauthorized: { data: { code: 'UNAUTHORIZED', httpStatus: 401 } },
  listener: (base, resolver) => createHTTPHandler({ router: routerOf(base, resolver) }),
  client(url, user) {
    const headers = { authorization: `Bearer ${user}` };
    const eventSourceOptions = { fetch: (target, init) => fetch(target, { ...init, headers }) };
    const link = splitLink({
      condition: ({ type }) => type === 'subscription',
      true: httpSubscriptionLink({ url, EventSource, eventSourceOptions }),
      false: httpBatchLink({ url, headers }),
    });
    const client = createTRPCClient({ links: [link] });
    return {
      query: (tenant) => client.read.query(tenant),
      subscribe: (tenant, onData) => client.watch.subscribe(tenant, { onData }).unsubscribe,
    };
  },
});

test('on a WebSocket, the recipe throws', async () => {
  const wss = new WebSocketServer({ host: '127.0.0.1', port: 0 });
  applyWSSHandler({ wss, router: routerOf(procedure, () => useTenant()) });
  await once(wss, 'listening');
  const socket = createWSClient({ url: `ws://127.0.0.1:${wss.address().port}`, WebSocket });
  try {
    const client = createTRPCClient({ links: [wsLink({ client: socket })] });
    await expect(client.read.query('a')).rejects.toThrow('waitUntil');
    expect(warningCodes()).toEqual(['HOOK_NO_CONTEXT']);
  } finally {
    await socket.close();
    wss.close();
  }
});
