import type { IncomingMessage, ServerResponse } from 'node:http';
import { Readable } from 'node:stream';
import { finished } from 'node:stream/promises';
import type { RequestSettings } from '../hooks/request/current';
import { misuse } from '../src/checks';
import { ExpressView } from './express/view';
import { guarded, guardRoute } from './fastify/steps';
import { FastifyView, type FastifyReply, type FastifyRequest } from './fastify/view';
import { enterNodeRequest } from './node/enter';
import { NodeView } from './node/view';
import { middlewareSettings, type AdapterOptions } from './lifecycle/options';
import { lifecycleOf, type Lifecycle } from './lifecycle/lifecycle';

/** Fits `app.use` of Express, and `addHook('onRequest' | 'preHandler', …)` of Fastify. */
export type HooksMiddleware = (request: object, response: object, next: () => void) => void;

/**
 * Gives each request of Express or Fastify its own context. Mount it first. Mounted again further
 * on, it restores the same context.
 *
 * @example
 * app.use(hooksMiddleware());
 */
export function hooksMiddleware(options?: AdapterOptions): HooksMiddleware {
  return createMiddleware(middlewareSettings('hooksMiddleware', options, arguments.length));
}

export function createMiddleware(settings: RequestSettings): HooksMiddleware {
  const middleware: HooksMiddleware = function hooks(request, response, next) {
    if (typeof next !== 'function') throw wrongMount();
    // Fastify's `register` hears of an error only through its callback.
    if (!('headers' in request)) return (next as (error: Error) => void)(wrongMount());
    const lifecycle =
      'writeHead' in response
        ? enterExpress(request as IncomingMessage, response as ServerResponse, settings)
        : enterFastify(request as FastifyRequest, response as FastifyReply, settings);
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

function enterExpress(
  req: IncomingMessage,
  res: ServerResponse,
  settings: RequestSettings,
): Lifecycle {
  // Connect and middie take the same middleware, but pass bare requests.
  return enterNodeRequest(new ('app' in req ? ExpressView : NodeView)(req, res), settings);
}

function enterFastify(
  request: FastifyRequest,
  reply: FastifyReply,
  settings: RequestSettings,
): Lifecycle {
  const first = lifecycleOf(request.raw)?.view.framework !== 'Fastify';
  const lifecycle = enterNodeRequest(new FastifyView(request, reply), settings);
  if (!first) return lifecycle;
  guardRoute(request);
  // The serializer and the error handler run inside send(), wherever it is called from.
  const { send } = reply;
  const sendInContext = (payload?: unknown): unknown => {
    // Fastify answers a HEAD at once, and then runs the stream to its end for nobody.
    if (payload instanceof Readable && request.raw.method === 'HEAD') {
      void lifecycle.hold(finished(payload));
    }
    return lifecycle.run(() => send.call(reply, payload));
  };
  reply.send = sendInContext;
  return lifecycle;
}
