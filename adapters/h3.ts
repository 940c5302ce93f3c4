// As a namespace, so that h3 1, which lacks some of the names, gets as far as a clear error.
import * as h3 from 'h3';
import type { H3Event, Middleware } from 'h3';
import { ClientError, errorBody } from '../hooks/request/client-errors';
import { useNative } from '../hooks/request/current';
import { isObject, misuse } from '../src/checks';
import { serveFetch } from './fetch/serve';
import { FetchView } from './fetch/view';
import { checkFramework, middlewareSettings, type AdapterOptions } from './lifecycle/options';

class H3View extends FetchView {
  override readonly framework = 'h3';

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
    return serveFetch(new H3View(event), settings, async (lifecycle) => {
      try {
        const result = await next();
        if (result instanceof Error) throw result;
        // Other values stay as they are, for the middleware further out.
        return isStream(result) ? await h3.toResponse(result, event) : result;
      } catch (error) {
        if (!(error instanceof ClientError)) throw error;
        // h3 hides the message of any other class of error, and logs it as unhandled.
        const { status, message } = error;
        throw new h3.HTTPError({ status, message, body: errorBody(error), cause: error });
      } finally {
        if (lifecycle.settings.echoId) {
          event.res.headers.set(...lifecycle.echo());
          event.res.errHeaders.set(...lifecycle.echo());
        }
      }
    });
  };
}

function isStream(value: unknown): boolean {
  if (value instanceof h3.HTTPResponse) return isStream(value.body);
  return isObject(value) && Symbol.asyncIterator in value;
}

/** h3's own event for the current request. */
export function useH3(): H3Event {
  return useNative('h3', 'useH3', 'hooksMiddleware()');
}
