import { currentRequest, type RequestSettings } from '../../hooks/request/current';
import { toDetails } from '../../hooks/request/url';
import { attach, Lifecycle, lifecycleOf } from '../lifecycle/lifecycle';
import { responseEndOf } from '../lifecycle/steps';
import { NodeLifecycle } from '../node/lifecycle';
import { Exchange } from './exchange';
import type { FetchView } from './view';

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
  if (key !== request) attach(request, lifecycle);
  if (outer) lifecycle.mount(view, settings);

  const onNode = node !== undefined && lifecycleOf(node.req) === lifecycle;
  return new Exchange(lifecycle, view, onNode, !outer && !onNode);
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
