import type { RequestSettings } from '../../hooks/request/current';
import { followResponse, withHeader, type OnEnd } from './response';
import type { FetchView } from './view';
import { watchNodeRequest } from '../node/enter';
import { attach, lifeOf, RequestLife } from '../lifecycle/lifecycle';

/**
 * Runs a fetch-style handler in its request's context. A result that is no `Response` counts as
 * sent as soon as it is returned.
 */
export function serveFetch<Result>(
  view: FetchView,
  settings: RequestSettings,
  handler: (life: RequestLife) => Result,
): Promise<Awaited<Result> | Response> {
  const { life, onEnd } = enterFetchRequest(view, settings);
  return life.handle(async (): Promise<Awaited<Result> | Response> => {
    let result: Awaited<Result>;
    try {
      result = await handler(life);
      // An upgrade, and a network error, must reach the server as the very same object.
      if (result instanceof Response && result.status >= 200) {
        const response = life.settings.echoId ? withHeader(result, ...life.echo()) : result;
        return await followResponse(life, response, view.request.method, onEnd);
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
): { life: RequestLife; onEnd: OnEnd } {
  const { request, key, node } = view;
  const underneath = node && lifeOf(node.req);
  // A fetch-style app that makes itself a request passes its server's objects on with it.
  const ofNodeFramework = underneath && !('node' in underneath.view) ? underneath : undefined;
  const known = lifeOf(key) ?? lifeOf(request) ?? ofNodeFramework;
  // Tests hand the same Request to a handler more than once.
  const outer = known?.outcome === 'sent' || known?.context.closed ? undefined : known;

  const life = outer ?? new RequestLife(view, settings);
  attach(key, life);
  attach(request, life);
  if (outer) {
    life.mount(view, settings);
    return { life, onEnd: ignore };
  }
  // Node knows best when a response has been sent, and when a client has left.
  if (node && !underneath) {
    watchNodeRequest(life, node.req, node.res);
    return { life, onEnd: ignore };
  }

  const { signal } = request;
  const abandon = (): void => onEnd('abandoned');
  const onEnd: OnEnd = (outcome) => {
    signal.removeEventListener('abort', abandon);
    life.conclude(outcome);
    life.review();
  };
  if (signal.aborted) abandon();
  else signal.addEventListener('abort', abandon);
  return { life, onEnd };
}
