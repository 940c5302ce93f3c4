import { EventEmitter } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { RequestSettings } from '../hooks/request/current';
import { misuse } from '../src/util/checks';
import { enterExpress } from './express/enter';
import { decodingRule, type DecodingOption } from './fastify/decoding';
import { enterFastify } from './fastify/enter';
import type { FastifyRequest } from './fastify/route';
import { guarded } from './fastify/steps';
import type { FastifyReply } from './fastify/view';
import { middlewareSettings, type AdapterOptions } from './lifecycle/options';

/** Fits `app.use` of Express, and `addHook('onRequest' | 'preHandler', …)` of Fastify. */
export type HooksMiddleware = (request: object, response: object, next: () => void) => void;

/**
 * Gives each request of Express or Fastify its own context. Mount it first. Every later step of
 * the request then runs in that context, whatever the steps before it did.
 *
 * @example
 * app.use(hooksMiddleware());
 */
export function hooksMiddleware(options?: AdapterOptions & DecodingOption): HooksMiddleware {
  return createMiddleware(
    middlewareSettings('hooksMiddleware', options, arguments.length, decodingRule),
  );
}

export function createMiddleware(settings: RequestSettings): HooksMiddleware {
  const middleware: HooksMiddleware = function hooks(request, response, next) {
    if (typeof next !== 'function') throw wrongMount();
    // Fastify's `register` hears of an error only through its callback.
    if (!('headers' in request)) return (next as (error: Error) => void)(wrongMount());
    const lifecycle =
      // An application may decorate either with any name, but only Node's response is an emitter.
      'raw' in response && !(response instanceof EventEmitter)
        ? enterFastify(request as FastifyRequest, response as FastifyReply, settings)
        : enterExpress(request as IncomingMessage, response as ServerResponse, settings);
    lifecycle.run(next);
  };
  guarded.add(middleware);
  return middleware;
}

function wrongMount(): Error {
  return misuse(
    "This hooksMiddleware() is for app.use of Express and addHook('onRequest') of Fastify. For " +
      "Fastify's register, use hooksPlugin from 'hookscope/fastify'. For another framework, " +
      "import its own adapter, such as 'hookscope/koa'.",
  );
}
