import { currentRequest, type RequestSettings } from '../../hooks/request/current';
import { toDetails } from '../../hooks/request/url';
import { runDetached } from '../../src/shared/frames';
import { setImmediate } from '../../src/util/timers';
import { attach, Lifecycle, lifecycleOf, type ResponseEnd } from '../lifecycle/lifecycle';
import { responseEndOf } from '../lifecycle/steps';
import { NodeLifecycle } from '../node/lifecycle';
import { host } from './hosts/index';
import type { Delivery } from './streams';
import type { FetchView } from './view';

/** What a fetch-style adapter knows of one request. */
export interface Exchange extends Delivery {
  readonly view: FetchView;
  /** Whether Node's own response tells the lifecycle how it ends. */
  readonly onNode: boolean;
  readonly stopListening: () => void;
  /** What an abort of the request's signal says of the response. */
  abortMeans?: ResponseEnd;
}

const ignore = (): void => {};

/** Joins the lifecycle that the request has, or else opens one and watches for its end. */
export function enterFetchRequest(view: FetchView, settings: RequestSettings): Exchange {
  const { request, key, node } = view;
  const underneath = node && lifecycleOf(node.req);
  // A fetch-style app that makes itself a request passes its server's objects on with it.
  const ofNodeFramework = underneath && !('node' in underneath.view) ? underneath : undefined;
  const known =
    lifecycleOf(key) ?? lifecycleOf(request) ?? ofNodeFramework ?? automaticFor(request);
  // Tests hand the same Request to a handler more than once.
  const outer =
    known && responseEndOf(known) !== 'sent' && !known.context.closed ? known : undefined;

  // Node knows best when a response has been sent, and when a client has left.
  const lifecycle =
    outer ??
    (node && !underneath
      ? new NodeLifecycle(view, settings, node.req, node.res)
      : new Lifecycle(view, settings));
  attach(key, lifecycle);
  attach(request, lifecycle);
  if (outer) lifecycle.mount(view, settings);

  const onNode = node !== undefined && lifecycleOf(node.req) === lifecycle;
  const isHead = request.method === 'HEAD';
  if (outer || onNode)
    return { lifecycle, view, isHead, onNode, end: ignore, stopListening: ignore };

  // Bun and Deno keep of an answered request only what has been read before.
  if (host.closesRequests) void [request.url, request.headers];
  let signal: AbortSignal | undefined;
  const abandon = (): void => end(exchange.abortMeans ?? 'abandoned');
  const listen = (): void => {
    if (host.abortsEveryRequest && request.headers.has('upgrade')) return;
    signal = request.signal;
    if (signal.aborted) abandon();
    else signal.addEventListener('abort', abandon);
  };
  const stopListening = (): void => {
    if (!waiting.delete(listen)) signal?.removeEventListener('abort', abandon);
  };
  const end = (how: ResponseEnd): void => {
    stopListening();
    lifecycle.responseEnded(how);
  };
  const exchange: Exchange = { lifecycle, view, isHead, onNode, end, stopListening };
  if (host.closesRequests) listenSoon(listen);
  else listen();
  return exchange;
}

const waiting = new Set<() => void>();
let isScheduled = false;

/** Bun and Deno make the signal on demand, at a high price. An answer in this turn needs none. */
function listenSoon(listen: () => void): void {
  waiting.add(listen);
  if (isScheduled) return;
  isScheduled = true;
  runDetached(() => setImmediate(listenNow));
}

function listenNow(): void {
  isScheduled = false;
  for (const listen of waiting) {
    waiting.delete(listen);
    listen();
  }
}

/**
 * The context that `autoMount` has opened for this very request, on a server that does not show
 * Node's objects. Not one that the code merely finds itself in, which may be another's.
 */
function automaticFor(request: Request): Lifecycle | undefined {
  const current = currentRequest() as Lifecycle | undefined;
  if (!current?.settings.isAutomatic || 'node' in current.view) return undefined;
  const [{ method, url }, headers] = [current.view.details(), current.view.headers()];
  const isSame =
    method === request.method &&
    url === toDetails(method, request.url, undefined).url &&
    ['authorization', 'cookie'].every(
      (name) => request.headers.get(name) === (headers[name] ?? null),
    );
  return isSame ? current : undefined;
}
