import { Readable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { isError } from '../../hooks/logging/line';
import type { RequestSettings } from '../../hooks/request/current';
import { lifecycleOf, type Lifecycle } from '../lifecycle/lifecycle';
import { noteError } from '../lifecycle/reports';
import { enterNodeRequest } from '../node/enter';
import { offerDecoding } from './decoding';
import { routeOf } from './route';
import { guardSteps } from './steps';
import { FastifyView, type FastifyReply, type FastifyRequest } from './view';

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
  }
  // The serializer and the error handler run inside send(), wherever it is called from.
  const { send } = reply;
  const sendInContext = (payload?: unknown): unknown => {
    if (isError(payload)) noteError(lifecycle, payload);
    // Fastify answers a HEAD at once, and then runs the stream to its end for nobody.
    if (payload instanceof Readable && request.raw.method === 'HEAD') {
      void lifecycle.hold(finished(payload));
    }
    return lifecycle.run(() => send.call(reply, payload));
  };
  reply.send = sendInContext;
  return lifecycle;
}
