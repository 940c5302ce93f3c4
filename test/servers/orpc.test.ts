import { expect, test } from '@jest/globals';
import { consumeEventIterator, createORPCClient } from '@orpc/client';
import { RPCLink } from '@orpc/client/fetch';
import { BatchLinkPlugin } from '@orpc/client/plugins';
import { call, os } from '@orpc/server';
import { RPCHandler } from '@orpc/server/node';
import { BatchHandlerPlugin } from '@orpc/server/plugins';
import { procedure } from 'docs/trpc/orpc';
import { runHookContext } from 'hookscope';
import { z } from 'zod';
import { testRpc, updateTenant } from './support/rpc-suite';

testRpc({
  recipe: procedure,
  bare: os,
  unauthorized: { code: 'UNAUTHORIZED', status: 401 },
  listener(base, resolver) {
    const withTenant = base.input(z.string()).use(({ next }, input) => {
      updateTenant(input);
      return next();
    });
    const router = { read: withTenant.handler(resolver), watch: withTenant.handler(resolver) };
    const handler = new RPCHandler(router, { plugins: [new BatchHandlerPlugin()] });
    return (req, res) => handler.handle(req, res);
  },
  client(url, user) {
    const batching = new BatchLinkPlugin({
      groups: [{ condition: ({ path }) => path[0] === 'read', context: {} }],
    });
    const headers = { authorization: `Bearer ${user}` };
    const client = createORPCClient(new RPCLink({ url, headers, plugins: [batching] }));
    return {
      query: (tenant) => client.read(tenant),
      subscribe(tenant, onEvent) {
        const leaving = new AbortController();
        const events = client.watch(tenant, { signal: leaving.signal });
        consumeEventIterator(events, { onEvent, onError: () => {} });
        return () => leaving.abort();
      },
    };
  },
});

test('a ReadableStream stays one', async () => {
  const download = procedure.handler(() => new Response('file').body);
  expect(await runHookContext(() => call(download))).toBeInstanceOf(ReadableStream);
});
