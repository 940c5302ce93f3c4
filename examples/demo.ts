import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';
import express from 'express';
import fastify from 'fastify';
import {
  configureHooks,
  hooksMiddleware,
  runHookContext,
  updateState,
  useCount,
  useQuery,
  useRequestId,
  useState,
} from 'hookscope';
import { hooksPlugin } from 'hookscope/fastify';

configureHooks({ strict: true });

/** Takes no request, and runs the same in a script, in Express and in Fastify. */
async function handler(): Promise<string> {
  const { user = 'script', visits = '1' } = useQuery<{ user?: string; visits?: string }>();
  updateState({ user });
  for (let visit = 1; visit < Number(visits); visit++) {
    useCount();
    await sleep(10);
  }
  return `id=${useRequestId()} count=${useCount()} state.user=${useState().user}`;
}

async function show(name: string, server: Server): Promise<void> {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  const origin = `http://127.0.0.1:${(server.address() as AddressInfo).port}`;
  console.log(`\n${name}, three overlapping requests:`);
  await Promise.all(
    Object.entries({ a: 3, b: 2, c: 1 }).map(async ([user, visits]) => {
      const headers = { 'x-request-id': `request-${user}` };
      const response = await fetch(`${origin}/?user=${user}&visits=${visits}`, { headers });
      console.log(`  ${await response.text()}`);
    }),
  );
  server.close();
}

console.log(`A script:\n  ${await runHookContext(handler)}`);

const expressApp = express().use(hooksMiddleware());
expressApp.get('/', async (_req, res) => res.send(await handler()));
await show('Express', createServer(expressApp));

const fastifyApp = fastify();
fastifyApp.register(hooksPlugin).get('/', handler);
await fastifyApp.ready();
await show('Fastify', fastifyApp.server);
