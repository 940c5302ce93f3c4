import type { RequestSettings } from '../../hooks/request/current';
import { followResponse, withHeader, type OnEnd } from './response';
import type { FetchView } from './view';
import { watchNodeRequest } from '../node/report';
import { attach, lifecycleOf, Lifecycle } from '../lifecycle/lifecycle';

/**
 * Runs a fetch-style handler in its request's context. A result that is no `Response` counts as
 * sent as soon as it is returned.
 */
export function serveFetch<Result>(
  view: FetchView,
  settings: RequestSettings,
  handler: (lifecycle: Lifecycle) => Result,
): Promise<Awaited<Result> | Response> {
  const { lifecycle, onEnd } = enterFetchRequest(view, settings);
  return lifecycle.handle(async (): Promise<Awaited<Result> | Response> => {
    let result: Awaited<Result>;
    try {
      result = await handler(lifecycle);
      // An upgrade, and a network error, must reach the server as the very same object.
      if (result instanceof Response && result.status >= 200) {
        const response = lifecycle.settings.echoId
          ? withHeader(result, ...lifecycle.echo())
          : result;
        return await followResponse(lifecycle, response, view.request.method, onEnd);
      }
    } catch (error) {
      onEnd('sent');
      throw error;
    }
    onEnd('sent');
    return result;
  });
}

const ignore: OnEnd = () => {};

function enterFetchRequest(
  view: FetchView,
  settings: RequestSettings,
): { lifecycle: Lifecycle; onEnd: OnEnd } {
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
  if (outer) {
    lifecycle.mount(view, settings);
    return { lifecycle, onEnd: ignore };
  }
  // Node knows best when a response has been sent, and when a client has left.
  if (node && !underneath) {
    watchNodeRequest(lifecycle, node.req, node.res);
    return { lifecycle, onEnd: ignore };
  }

  const { signal } = request;
  const abandon = (): void => onEnd('abandoned');
  const onEnd: OnEnd = (outcome) => {
    signal.removeEventListener('abort', abandon);
    lifecycle.responseEnded(outcome);
  };
  if (signal.aborted) abandon();
  else signal.addEventListener('abort', abandon);
  return { lifecycle, onEnd };
}
