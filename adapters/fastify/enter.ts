import { Readable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { isError } from '../../hooks/logging/line';
import type { RequestSettings } from '../../hooks/request/current';
import { lifecycleOf, recordError, type Lifecycle } from '../lifecycle/lifecycle';
import { afterResponse, holdUntil, responseEndOf } from '../lifecycle/steps';
import { enterNodeRequest } from '../node/enter';
import { offerDecoding } from './decoding';
import { beforeStringParser, routeOf, type FastifyRequest } from './route';
import { guardSteps } from './steps';
import { FastifyView, type FastifyReply } from './view';

export function enterFastify(
  request: FastifyRequest,
  reply: FastifyReply,
  settings: RequestSettings,
): Lifecycle {
  const first = lifecycleOf(request.raw)?.view.framework !== 'Fastify';
  const lifecycle = enterNodeRequest(new FastifyView(request, reply), settings);
  if (!first) return lifecycle;
  const route = routeOf(request);
  if (route) {
    guardSteps(route);
    offerDecoding(request, route);
    if (route.handlerTimeout) abortOnTimeout(lifecycle, request.signal);
    if (request.raw.headers['content-type']) watchParser(lifecycle, request);
  }
  // The serializer and the error handler run inside send(), wherever it is called from.
  const { send } = reply;
  const sendInContext = (payload?: unknown): unknown => {
    if (isError(payload)) recordError(lifecycle, payload);
    // Fastify answers a HEAD at once, and then runs the stream to its end for nobody.
    if (payload instanceof Readable && request.raw.method === 'HEAD') {
      holdUntil(lifecycle, finished(payload));
    }
    // When a web stream fails, Fastify destroys the response without its error.
    endOfWebStream(payload)?.catch((error: unknown) => recordError(lifecycle, error));
    return lifecycle.run(() => send.call(reply, payload));
  };
  reply.send = sendInContext;
  return lifecycle;
}

/** Fastify's own signal also aborts when the request's body has been read, which is no reason to stop. */
function abortOnTimeout(lifecycle: Lifecycle, signal: AbortSignal): void {
  const onAbort = (): void => {
    if (signal.reason?.code === 'FST_ERR_HANDLER_TIMEOUT') lifecycle.abort(signal.reason);
  };
  if (signal.aborted) onAbort();
  else signal.addEventListener('abort', onAbort);
}

function endOfWebStream(payload: unknown): Promise<void> | undefined {
  const tag = (payload as { [Symbol.toStringTag]?: string } | undefined)?.[Symbol.toStringTag];
  if (tag !== 'Response' && tag !== 'ReadableStream') return undefined;
  const stream = tag === 'Response' ? (payload as Response).body : payload;
  return stream instanceof ReadableStream ? finished(stream as never) : undefined;
}

/** If the client leaves before Fastify's parser has begun, that waits for good and no step follows. */
function watchParser(lifecycle: Lifecycle, request: FastifyRequest): void {
  const { raw } = request;
  afterResponse(lifecycle, () => {
    if (responseEndOf(lifecycle) !== 'abandoned' || !/^(POST|PUT|PATCH)$/.test(raw.method!)) return;
    beforeStringParser(request, routeOf(request)!, () => {
      if (raw.destroyed && !raw.readableEnded) lifecycle.handlerEnded();
      return undefined;
    });
  });
}
