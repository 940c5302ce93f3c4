import { ClientError } from '../../hooks/request/client-errors';
import type { RequestSettings } from '../../hooks/request/current';
import { recordError, type Lifecycle } from '../lifecycle/lifecycle';
import { holdForTurn, responseEndOf } from '../lifecycle/steps';
import { echoId } from '../node/echo';
import { enterFetchRequest } from './enter';
import type { Exchange } from './exchange';
import type { BodyKind } from './hosts/host';
import { host } from './hosts/index';
import { bodyOf, onSrvxBody } from './hosts/node';
import { copyOf, isResponse, withHeader } from './response';
import { pinBody, relayStream, watchStream } from './streams';
import type { FetchView } from './view';

type Handler<Result> = (lifecycle: Lifecycle) => Result | PromiseLike<Result>;

/**
 * Runs a fetch-style handler in its request's context. A result that is no `Response` counts as
 * sent as soon as it is returned. `answersErrors` is for a framework that would answer 500 for an
 * error of the client's making.
 */
export function serveFetch<Result>(
  view: FetchView,
  settings: RequestSettings,
  handler: Handler<Result>,
  answersErrors = false,
): Promise<Result | Response> {
  const exchange = enterFetchRequest(view, settings);
  const { lifecycle, onNode } = exchange;
  // A Worker is stopped as soon as its client leaves.
  if (host.stopsWithClient) keepRunning(exchange);

  const answer = async (): Promise<Result | Response> => {
    if (onNode && settings.echoId) echoId(lifecycle, view.node!.res);
    let result: Result | Response;
    try {
      result = await handler(lifecycle);
    } catch (error) {
      recordError(lifecycle, error);
      if (!answersErrors || !(error instanceof ClientError)) throw error;
      result = error.getResponse();
    }
    if (!isResponse(result)) return result;
    const { status } = result;
    if (!onNode && !responseEndOf(lifecycle)) lifecycle.statusCode = status;
    // An upgrade, and a network error, must reach the server as the very same object.
    if (status < 200) return result;
    if (onNode) return pinResponse(exchange, result);

    let kind = host.bodyKind(result, lifecycle, exchange.isHead && view.copiesHead === true);
    if (typeof kind !== 'string') kind = await kind;
    const isStreaming = (exchange.isStreaming = kind !== 'whole');
    const response = isStreaming ? followStream(exchange, result, kind) : result;
    if (!lifecycle.settings.echoId || (!isStreaming && host.refusesHeaders?.(result)))
      return response;
    return withHeader(response, ...lifecycle.echo());
  };
  // After the handler's promise, so that a context with nothing to wait for closes at once.
  return lifecycle.handle(answer).then(
    (result) => {
      onAnswered(exchange);
      return result;
    },
    (error: unknown) => {
      onAnswered(exchange);
      throw error;
    },
  );
}

function onAnswered(exchange: Exchange): void {
  const { lifecycle, view, isStreaming } = exchange;
  const { cleanups, pending } = lifecycle.context;
  const goesOn = isStreaming || Boolean(cleanups ?? pending ?? lifecycle.settings.onEnd);
  if (host.closesRequests) view.keepAddress(goesOn);
  if (goesOn) keepRunning(exchange);
  // Bun opens a file only when it has the response, and a cleanup may delete it.
  if (host.closesRequests && cleanups) holdForTurn(lifecycle);
  if (!isStreaming) exchange.end('sent');
}

/** Keeps a host that would stop after the response running until the context has closed. */
function keepRunning({ lifecycle, view }: Exchange): void {
  // Compat 47c21bb: its lifecycle never calls `onClosed`, so the host must not wait for that.
  if (lifecycle.onClosed || !('onClosed' in lifecycle)) return;
  view.execution()?.waitUntil(new Promise<void>((resolve) => (lifecycle.onClosed = resolve)));
}

function pinResponse({ lifecycle, view, isHead }: Exchange, response: Response): Response {
  const pin = (body: unknown): void => pinBody(lifecycle, body, isHead);
  if (!view.isOnSrvx || !onSrvxBody(response, pin)) pin(bodyOf(response));
  return response;
}

/** The response to send for a stream, whose end will then be reported. */
function followStream(exchange: Exchange, response: Response, kind: BodyKind): Response {
  const body = bodyOf(response) as ReadableStream<Uint8Array>;
  // Nobody reads the body of a HEAD, and Deno takes that of a `fetch` without a word.
  if (host.abortsEveryRequest && (exchange.isHead || kind === 'watched'))
    exchange.abortMeans = 'sent';
  if (kind === 'relayed') {
    const init = host.initOf(response);
    const length = Number(new Headers(init.headers).get('content-length') ?? Infinity);
    return copyOf(response, relayStream(exchange, body, length), init);
  }
  const { completed } = exchange.view;
  if (!completed) {
    watchStream(exchange, body);
  } else {
    exchange.stopListening();
    completed.then(
      () => exchange.end('sent'),
      () => exchange.end('abandoned'),
    );
  }
  return response;
}
