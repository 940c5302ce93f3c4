import { ClientError } from '../../hooks/request/client-errors';
import type { RequestSettings } from '../../hooks/request/current';
import { nextTurn } from '../../src/util/timers';
import type { Lifecycle } from '../lifecycle/lifecycle';
import { recordError } from '../lifecycle/steps';
import { echoId } from '../node/echo';
import { enterFetchRequest, type Exchange } from './enter';
import {
  abortsEveryRequest,
  bodyKind,
  bodyOf,
  closesRequests,
  initOf,
  isBareSlice,
  isWorkerd,
  onSrvxBody,
  type BodyKind,
} from './hosts/node';
import { copyOf, isResponse, withHeader } from './response';
import { pinBody, relayStream, watchStream } from './streams';
import type { FetchView } from './view';

/**
 * Runs a fetch-style handler in its request's context. A result that is no `Response` counts as
 * sent as soon as it is returned.
 */
export function serveFetch<Result>(
  view: FetchView,
  settings: RequestSettings,
  handler: (lifecycle: Lifecycle) => Promise<Result>,
): Promise<Result | Response> {
  const exchange = enterFetchRequest(view, settings);
  const { lifecycle, onNode } = exchange;
  let isStreaming = false;
  // A Worker is stopped as soon as its client leaves.
  if (isWorkerd) tellHost(exchange);

  const answer = async (): Promise<Result | Response> => {
    if (onNode && settings.echoId) echoId(lifecycle, view.node!.res);
    const result = await handler(lifecycle);
    if (!isResponse(result)) return result;
    const { status } = result;
    if (!onNode && !lifecycle.outcome) lifecycle.statusCode = status;
    // An upgrade, and a network error, must reach the server as the very same object.
    if (status < 200) return result;
    if (onNode) return pinned(exchange, result);

    let kind = bodyKind(result, lifecycle, exchange.isHead && view.copiesHead === true);
    if (typeof kind !== 'string') kind = await kind;
    isStreaming = kind !== 'whole';
    const response = isStreaming ? followed(exchange, result, kind) : result;
    if (!lifecycle.settings.echoId || (!isStreaming && isBareSlice(result))) return response;
    return withHeader(response, ...lifecycle.echo());
  };
  // After the handler's promise, so that a context with nothing to wait for closes at once.
  return lifecycle.handle(answer).then(
    (result) => (answered(exchange, isStreaming), result),
    (error: unknown) => {
      answered(exchange, isStreaming);
      throw error;
    },
  );
}

function answered(exchange: Exchange, isStreaming: boolean): void {
  const { lifecycle, view } = exchange;
  const { cleanups, pending } = lifecycle.context;
  const goesOn = isStreaming || Boolean(cleanups ?? pending ?? lifecycle.settings.onEnd);
  if (closesRequests) view.keepAddress(goesOn);
  if (goesOn) tellHost(exchange);
  // Bun opens a file only when it has the response, and a cleanup may delete it.
  if (closesRequests && cleanups) void lifecycle.hold(nextTurn());
  if (!isStreaming) exchange.end('sent');
}

/** The answer to an error of the client's making, for a framework that would answer 500. */
export function answerOrThrow(lifecycle: Lifecycle, error: unknown): Response {
  recordError(lifecycle, error);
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

/** The response to send for a stream, whose end will then be reported. */
function followed(exchange: Exchange, response: Response, kind: BodyKind): Response {
  const body = bodyOf(response) as ReadableStream<Uint8Array>;
  // Nobody reads the body of a HEAD, and Deno takes that of a `fetch` without a word.
  if (abortsEveryRequest && (exchange.isHead || kind === 'watched')) exchange.abortMeans = 'sent';
  if (kind === 'relayed') {
    const init = initOf(response);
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
