import { checkFunction } from '../../src/util/checks';
import { toSettings, type AdapterOptions } from '../lifecycle/options';
import { serveFetch } from './serve';
import { FetchView } from './view';

/**
 * Gives each call of a `Request → Response` function its own context, and answers for validation,
 * authentication and body errors. Other errors reach the server as before.
 *
 * @example
 * Bun.serve({ fetch: hooksHandler(() => new Response(useRequestId())) });
 */
export function hooksHandler<Rest extends unknown[], Result extends Response | undefined>(
  handler: (request: Request, ...rest: Rest) => Result | PromiseLike<Result>,
  options?: AdapterOptions,
): (request: Request, ...rest: Rest) => Promise<Response | Extract<Result, undefined>> {
  checkFunction('The first argument of hooksHandler', handler);
  const settings = toSettings('hooksHandler', options);

  function hooks(this: unknown, request: Request, ...rest: Rest): Promise<Response> {
    const view = new FetchView(request, rest[0], rest[1]);
    const call = (): Response => handler.call(this, request, ...rest) as Response;
    return serveFetch(view, settings, call, true);
  }
  // Some servers pass the client's address only to a handler that declares a second parameter.
  return Object.defineProperty(hooks, 'length', { value: 2 });
}
