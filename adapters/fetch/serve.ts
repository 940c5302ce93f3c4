import { ClientError } from '../../hooks/request/client-errors';
import type { RequestSettings } from '../../hooks/request/current';
import { nextTurn } from '../../src/timers';
import { attach, Lifecycle, lifecycleOf, type ResponseEnd } from '../lifecycle/lifecycle';
import { noteError } from '../lifecycle/reports';
import { echoId } from '../node/echo';
import { watchNodeRequest } from '../node/report';
import {
  bodyKind,
  bodyOf,
  closesRequests,
  initOf,
  isBareSlice,
  isWorkerd,
  onSrvxBody,
  signalOf,
} from './hosts';
import { copyOf, isResponse, withHeader } from './response';
import { pinBody, relayStream, watchStream, type Delivery } from './streams';
import type { FetchView } from './view';

/** What a fetch-style adapter knows of one request. */
interface Exchange extends Delivery {
  readonly view: FetchView;
  /** Whether Node's own response tells the lifecycle how it ends. */
  readonly onNode: boolean;
  readonly stopListening: () => void;
}

/**
 * Runs a fetch-style handler in its request's context. A result that is no `Response` counts as
 * sent as soon as it is returned.
 */
export function serveFetch<Result>(
  view: FetchView,
  settings: RequestSettings,
  handler: (lifecycle: Lifecycle) => Promise<Result>,
): Promise<Result | Response> {
  const exchange = enter(view, settings);
  const { lifecycle, end } = exchange;
  // A Worker is stopped as soon as its client leaves.
  if (isWorkerd) tellHost(exchange);
  const answer = async (): Promise<Result | Response> => {
    let isStreaming = false;
    try {
      if (exchange.onNode && settings.echoId) echoId(lifecycle, view.node!.res);
      const result = await handler(lifecycle);
      if (isResponse(result) && !exchange.onNode && !lifecycle.outcome)
        lifecycle.statusCode = result.status;
      // An upgrade, and a network error, must reach the server as the very same object.
      if (!isResponse(result) || result.status < 200) return result;
      if (exchange.onNode) return pinned(exchange, result);

      const streamed = await followed(exchange, result);
      isStreaming = streamed !== undefined;
      if (!lifecycle.settings.echoId || (!streamed && isBareSlice(result)))
        return streamed ?? result;
      return withHeader(streamed ?? result, ...lifecycle.echo());
    } finally {
      const { cleanups, pending } = lifecycle.context;
      const goesOn = isStreaming || Boolean(cleanups ?? pending ?? lifecycle.settings.onEnd);
      if (closesRequests) view.keepAddress(goesOn);
      if (goesOn) tellHost(exchange);
      // Bun opens a file only when it has the response, and a cleanup may delete it.
      if (closesRequests && cleanups) void lifecycle.hold(nextTurn());
      if (!isStreaming) end('sent');
    }
  };
  // The extra step lets the context close before a test that awaits the response goes on.
  return lifecycle.handle(answer).then((result) => result);
}

/** The answer to an error of the client's making, for a framework that would answer 500. */
export function answerOrThrow(lifecycle: Lifecycle, error: unknown): Response {
  noteError(lifecycle, error);
  if (error instanceof ClientError) return error.getResponse();
  throw error;
}

/** Keeps a host that would stop after the response running until the context has closed. */
function tellHost({ lifecycle, view }: Exchange): void {
  // The first release's lifecycle would never say so.
  if (lifecycle.onClosed || !('onClosed' in lifecycle)) return;
  view.host()?.waitUntil(new Promise<void>((resolve) => (lifecycle.onClosed = resolve)));
}

function pinned({ lifecycle, view, isHead }: Exchange, response: Response): Response {
  const pin = (body: unknown): void => pinBody(lifecycle, body, isHead);
  if (!view.isOnSrvx || !onSrvxBody(response, pin)) pin(bodyOf(response));
  return response;
}

/** The response to send if its body is a stream, whose end will then be reported. */
async function followed(exchange: Exchange, response: Response): Promise<Response | undefined> {
  const kind = await bodyKind(response, exchange.lifecycle);
  if (kind === 'whole') return undefined;
  const body = bodyOf(response) as ReadableStream<Uint8Array>;
  if (kind === 'relayed') {
    const init = initOf(response);
    const length = Number(new Headers(init.headers).get('content-length') ?? Infinity);
    return copyOf(response, relayStream(exchange, body, length), init);
  }
  const { completed } = exchange.view;
  if (!completed) {
    watchStream(exchange, body);
  } else {
    // Deno aborts the request's signal at the end of every response.
    exchange.stopListening();
    completed.then(
      () => exchange.end('sent'),
      () => exchange.end('abandoned'),
    );
  }
  return response;
}

const ignore = (): void => {};

function enter(view: FetchView, settings: RequestSettings): Exchange {
  const { request, key, node } = view;
  const underneath = node && lifecycleOf(node.req);
  // A fetch-style app that makes itself a request passes its server's objects on with it.
  const ofNodeFramework = underneath && !('node' in underneath.view) ? underneath : undefined;
  const known = lifecycleOf(key) ?? lifecycleOf(request) ?? ofNodeFramework;
  // Tests hand the same Request to a handler more than once.
  const outer = known?.outcome === 'sent' || known?.context.closed ? undefined : known;

  const lifecycle = outer ?? new Lifecycle(view, settings);
  attach(key, lifecycle);
  attach(request, lifecycle);
  if (outer) lifecycle.mount(view, settings);
  // Node knows best when a response has been sent, and when a client has left.
  else if (node && !underneath) watchNodeRequest(lifecycle, node.req, node.res);

  const onNode = node !== undefined && lifecycleOf(node.req) === lifecycle;
  const isHead = request.method === 'HEAD';
  if (outer || onNode)
    return { lifecycle, view, isHead, onNode, end: ignore, stopListening: ignore };

  // Bun and Deno keep of an answered request only what has been read before.
  if (closesRequests) void [request.url, request.headers];
  const signal = signalOf(request);
  const abandon = (): void => end('abandoned');
  const stopListening = (): void => signal?.removeEventListener('abort', abandon);
  const end = (outcome: ResponseEnd): void => {
    stopListening();
    lifecycle.responseEnded(outcome);
  };
  if (signal?.aborted) abandon();
  else signal?.addEventListener('abort', abandon);
  return { lifecycle, view, isHead, onNode, end, stopListening };
}
