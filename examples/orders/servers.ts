import { createServer, type Server } from 'node:http';
import express, { type ErrorRequestHandler } from 'express';
import fastify from 'fastify';
import { hooksMiddleware, logOutcome } from 'hookscope';
import { hooksPlugin } from 'hookscope/fastify';
import { routes } from './routes';

const options = { requestId: { echo: true }, onEnd: logOutcome };

/** The status and body for an error. The client learns the cause only of its own mistakes. */
function answerTo(error: unknown): { status: number; message: string } {
  const { statusCode: status = 500, message } = error as Error & { statusCode?: number };
  return { status, message: status < 500 ? message : 'Internal Server Error' };
}

async function onExpress(): Promise<Server> {
  const app = express().use(hooksMiddleware(options));
  for (const { method, path, status, handle } of routes) {
    app[method](path, async (_req, res) => res.status(status).json(await handle()));
  }
  const onError: ErrorRequestHandler = (error, _req, res, _next) => {
    const answer = answerTo(error);
    res.status(answer.status).json(answer);
  };
  return createServer(app.use(onError));
}

async function onFastify(): Promise<Server> {
  const app = fastify();
  app.register(hooksPlugin, options).setErrorHandler((error, _request, reply) => {
    const answer = answerTo(error);
    return reply.code(answer.status).send(answer);
  });
  for (const { method, path, status, handle } of routes) {
    app[method](path, async (_request, reply) => reply.code(status).send(await handle()));
  }
  await app.ready();
  return app.server;
}

export const servers = new Map([
  ['express', onExpress],
  ['fastify', onFastify],
]);
