import { createServer } from 'node:http';
import { createServer as createHttp2Server } from 'node:http2';
import { createRouter, type RequestContext } from '@remix-run/fetch-router';
import { Queue, Worker, type Job } from 'bullmq';
import express from 'express';
import fastify from 'fastify';
import { H3 } from 'h3';
import * as h from 'hookscope';
import { hooksProcessor, hooksQueue } from 'hookscope/bullmq';
import { hooksPlugin } from 'hookscope/fastify';
import { hooksHandler as fetchHandler } from 'hookscope/fetch';
import { hooksMiddleware as h3Middleware } from 'hookscope/h3';
import { hooksMiddleware as koaMiddleware } from 'hookscope/koa';
import { hooksHandler } from 'hookscope/node';
import { pgTransactions } from 'hookscope/pg';
import { asyncContext, getContext } from 'hookscope/remix';
import knex from 'knex';
import Koa from 'koa';
import { Pool } from 'pg';
import { pino } from 'pino';
import * as v from 'valibot';
import winston from 'winston';
import { z } from 'zod';
import { z as z3 } from 'zod3';
import { is } from './equal';

express()
  .use(h.hooksMiddleware())
  .get('/', h.hooksMiddleware(), (req, res) => void res.send(req.path));
fastify().addHook('onRequest', h.hooksMiddleware()).addHook('preHandler', h.hooksMiddleware());
fastify().register(hooksPlugin, { requestId: { echo: true } });
// @ts-expect-error a wrong option
h.hooksMiddleware({ bodyLimit: '1mb' });
new Koa().use(koaMiddleware());
new H3().use(h3Middleware());
createServer(hooksHandler((req, res) => res.end(req.url)));
createHttp2Server(hooksHandler((req, res) => res.end(req.authority)));
const onFetch = fetchHandler((_request, env: { a: 1 }) => Response.json(env));
is<Promise<Response>>()(onFetch(new Request(''), { a: 1 }));

declare module 'hookscope/remix' {
  interface AsyncContextTypes {
    requestContext: RequestContext<{ id: string }>;
  }
}
createRouter({ middleware: [asyncContext()] });
is<{ id: string }>()(getContext().params);

is<unknown>()(h.useBody());
is<string | undefined>()(h.useHeaders().authorization);
is<{ n: number }>()(h.useValidatedBody(z.object({ n: z.string().transform(Number) })));
is<{ n: number }>()(h.useValidatedQuery(z3.object({ n: z3.string().transform(Number) })));
is<{ n: number }>()(h.useValidatedParams(v.object({ n: v.number() })));
is<Promise<string>>()(h.readValidatedBody(z.string()));
// @ts-expect-error no schema
h.useValidatedBody({});

const users = h.createUserHook(async () => (Math.random() ? { id: 1 } : null));
is<Promise<{ id: number }>>()(users.useUserOrThrow());
users.updateUser(null);
// @ts-expect-error a wrong user
users.updateUser({ id: '1' });

const byToken = h.createUserHook(() => h.useBearerToken() && { id: 1 });
is<Promise<{ id: number }>>()(byToken.useUserOrThrow());
is<Promise<Date>>()(h.createUserHook<Date>(async () => null).useUserOrThrow());

const [pinoBase, winstonBase] = [pino(), winston.createLogger()];
is<typeof pinoBase>()(h.createLoggerHook(pinoBase)[0]());
is<winston.Logger>()(h.createLoggerHook(winstonBase)[0]());

const onPg = h.createTransactionHook(pgTransactions(new Pool()));
is<{ n: number }[]>()((await onPg.useDb().query<{ n: number }>('')).rows);
is<Promise<number>>()(
  onPg.withTransaction(async () => 1, { options: { isolationLevel: 'serializable' } }),
);
// @ts-expect-error a wrong option
void onPg.withTransaction(() => 1, { options: { isolationLevel: 'strict' } });

// With no type arguments at all.
const db = knex({});
const onKnex = h.createTransactionHook({
  client: () => db,
  transaction: (db, run, options) => db.transaction(run, options),
  savepoint: (tx, run) => tx.transaction(run),
});
is<typeof db>()(onKnex.useDb());
void onKnex.withTransaction(() => 1, { options: { isolationLevel: 'serializable' } });

is<string | undefined>()(h.createPropagatedHook({ key: 'a' })[0]());
is<number | undefined>()(h.createPropagatedHook({ key: 'a', schema: z.coerce.number() })[0]());
// @ts-expect-error only a schema can make the received text a number
h.createPropagatedHook<number>({ key: 'a' });
void fetch('', { headers: h.exportContext() });
h.importContext(h.useHeaders());

const queue = new Queue<{ to: string }>('mail');
is<typeof queue>()(hooksQueue(queue));
new Worker(
  'mail',
  hooksProcessor(async (job: Job<{ to: string }>) => job.data.to),
);
new Worker<{ to: string }>(
  'mail',
  hooksProcessor(async (job) => is<string>()(job.data.to)),
);

is<number>()(await [async (job: Job<number>) => job.data].map(hooksProcessor)[0]!({} as Job));
