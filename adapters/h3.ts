import type { H3Event, Middleware } from 'h3';
// As a namespace, so that h3 1, which lacks some of the names, gets as far as a clear error.
import * as h3 from 'h3';
import { ClientError, errorBody } from '../hooks/request/client-errors';
import { useNative } from '../hooks/request/current';
import { isObject, misuse } from '../src/util/checks';
import { isResponse } from './fetch/response';
import { serveFetch } from './fetch/serve';
import { pinBody } from './fetch/streams';
import { FetchView } from './fetch/view';
import { recordError } from './lifecycle/lifecycle';
import { checkFramework, middlewareSettings, type AdapterOptions } from './lifecycle/options';
import { responseEndOf } from './lifecycle/steps';

class H3View extends FetchView {
  override readonly framework = 'h3';
  override readonly copiesHead = true;

  constructor(private readonly event: H3Event) {
    super(event.req as Request);
  }

  override get request(): Request {
    return this.event.req as Request;
  }

  override get native(): H3Event {
    return this.event;
  }

  override params(): Record<string, string> {
    return h3.getRouterParams(this.event, { decode: true });
  }

  route(): string | undefined {
    return this.event.context.matchedRoute?.route;
  }

  protected override ip(): string | undefined {
    return h3.getRequestIP(this.event);
  }
}

/** Gives each request of h3 2 its own context. Mount it first. */
export function hooksMiddleware(options?: AdapterOptions): Middleware {
  const settings = middlewareSettings('hooksMiddleware', options, arguments.length);
  if (!('HTTPResponse' in h3)) {
    throw misuse(
      "'hookscope/h3' needs h3 2, but an older h3 is installed. Upgrade it, or wrap " +
        "toNodeListener(app) in hooksHandler from 'hookscope/node'.",
    );
  }
  return function hooks(event, next) {
    checkFramework('h3 2', event, 'runtime');
    const view = new H3View(event);
    return serveFetch(view, settings, async (lifecycle) => {
      let result: unknown;
      try {
        result = await next();
        if (result instanceof ClientError) throw result;
        if (result instanceof Error) recordError(lifecycle, result);
        const body = result instanceof h3.HTTPResponse ? result.body : result;
        if (!isObject(body) || !(Symbol.asyncIterator in body)) return result;
        // With Node's response to tell of the end, a stream too can stay the value that it is.
        if (!view.node) return (result = await h3.toResponse(result, event));
        pinBody(lifecycle, body, event.req.method === 'HEAD');
        return result;
      } catch (error) {
        recordError(lifecycle, (result = error));
        if (!(error instanceof ClientError)) throw error;
        // h3 hides the message of any other class of error, and logs it as unhandled.
        const { status, message } = error;
        throw new h3.HTTPError({ status, message, body: errorBody(error), cause: error });
      } finally {
        if (!view.node && !responseEndOf(lifecycle)) lifecycle.statusCode = statusOf(result, event);
        // A Response gets the header itself: to add these, h3 would replace it with a copy.
        if (lifecycle.settings.echoId && !view.node && !isResponse(result)) {
          event.res.headers.set(...lifecycle.echo());
          event.res.errHeaders.set(...lifecycle.echo());
        }
      }
    });
  };
}

/** The status that h3 is going to give to what a handler has returned or thrown. */
function statusOf(result: unknown, event: H3Event): number {
  const { status } = Object(result) as { status?: number };
  if (result instanceof Error) return status ?? 500;
  if (result === Symbol.for('h3.notFound')) return 404;
  return (result instanceof h3.HTTPResponse ? status : undefined) ?? event.res.status ?? 200;
}

/** h3's own event for the current request. */
export function useH3(): H3Event {
  return useNative('h3', 'useH3', 'hooksMiddleware()');
}
