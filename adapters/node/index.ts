import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest, Http2ServerResponse } from 'node:http2';
import { ClientError, errorBody } from '../../hooks/request/client-errors';
import { checkFunction, isThenable } from '../../src/util/checks';
import { reportError } from '../../src/rules/config';
import { lifecycleOf, type Lifecycle } from '../lifecycle/lifecycle';
import { toSettings, type AdapterOptions } from '../lifecycle/options';
import { enterNodeRequest } from './enter';
import { NodeView } from './view';

/**
 * Gives each request of a `node:http` or `node:http2` handler its own context, and answers for the
 * errors that the handler throws.
 *
 * @example
 * createServer(hooksHandler((req, res) => res.end(useRequestId())));
 */
export function hooksHandler<
  Req extends IncomingMessage | Http2ServerRequest = IncomingMessage,
  Res extends ServerResponse | Http2ServerResponse = ServerResponse,
>(
  handler: (req: Req, res: Res) => unknown,
  options?: AdapterOptions,
): (req: Req, res: Res) => void {
  checkFunction('The first argument of hooksHandler', handler);
  const settings = toSettings('hooksHandler', options);

  return function hooks(req, res) {
    // HTTP/2's compatibility objects have all the members of HTTP/1's that are used.
    const view = new NodeView(req as IncomingMessage, res as ServerResponse);
    const fail = (error: unknown): void =>
      lifecycleOf(req)!.run(() => answer(lifecycleOf(req)!, view.res, error));
    try {
      const result = enterNodeRequest(view, settings).handle(() => handler(req, res));
      // A caller in this process, such as node-mock-http, takes the answer when this has settled.
      return isThenable(result) ? result.then(undefined, fail) : undefined;
    } catch (error) {
      return fail(error);
    }
  };
}

function answer(lifecycle: Lifecycle, res: ServerResponse, error: unknown): void {
  const isClients = error instanceof ClientError;
  if (!isClients && !lifecycle.isAbort(error)) reportError(error);
  lifecycle.handlerEnded();
  if (res.writableEnded) return;
  if (res.headersSent) {
    res.destroy();
    return;
  }

  const body = isClients ? errorBody(error) : { status: 500, message: 'Internal Server Error' };
  for (const name of res.getHeaderNames()) {
    if (/^content-(?!security)/.test(name)) res.removeHeader(name);
  }
  res.statusCode = isClients ? error.status : 500;
  res.setHeader('content-type', 'application/json');
  res.end(JSON.stringify(body));
}

export { autoMount } from './auto-mount';
