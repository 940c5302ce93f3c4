import { once } from 'node:events';
import type { AddressInfo } from 'node:net';
import { configureHooks, drainHookContexts, resetGlobalContext } from 'hookscope';
import { signToken } from './auth';
import { migrate, useDb } from './database';
import { startEmbeddedDatabase } from './embedded';
import { servers } from './servers';

configureHooks({ strict: true });

const { FRAMEWORK = 'express', PORT = '0', DATABASE_URL } = process.env;
const createServer = servers.get(FRAMEWORK);
if (!createServer) throw new Error(`FRAMEWORK must be ${[...servers.keys()].join(' or ')}.`);

const stopDatabase = DATABASE_URL ? undefined : await startEmbeddedDatabase();
await migrate();
await useDb().query("INSERT INTO stock VALUES ('lamp', 100) ON CONFLICT DO NOTHING");

const server = await createServer();
await once(server.listen(Number(PORT), '127.0.0.1'), 'listening');
// Not `once`: npm passes a signal on, so the same one may come twice.
const signalled = new Promise((resolve) => process.on('SIGTERM', resolve).on('SIGINT', resolve));

console.log(`Orders API on ${FRAMEWORK} and ${DATABASE_URL ? 'PostgreSQL' : 'PGlite'}. Try:

curl http://127.0.0.1:${(server.address() as AddressInfo).port}/orders \\
  -H 'authorization: Bearer ${await signToken('user-1')}' \\
  -H 'content-type: application/json' -d '{"sku":"lamp","quantity":2}'
`);

await signalled;
// A connection that is busy now would otherwise stay open, idle, after its response.
const sweep = setInterval(() => server.closeIdleConnections(), 50);
await once(server.close(), 'close');
clearInterval(sweep);
// Requests that have been answered may still have work and cleanups.
const cutOff = await drainHookContexts();
if (cutOff > 0) process.exitCode = 1;
// Disposes of the process-scoped hooks: here, the pool.
await resetGlobalContext();
await stopDatabase?.();
console.log(cutOff > 0 ? `Stopped with ${cutOff} requests unfinished.` : 'Stopped.');
