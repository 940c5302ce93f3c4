import type { Context, Env, MiddlewareHandler } from 'hono';
import { needsDecoding } from '../hooks/body/text';
import { ClientError } from '../hooks/request/client-errors';
import { useNative } from '../hooks/request/current';
import { serveFetch } from './fetch/serve';
import { FetchView, isExecution, type Execution } from './fetch/view';
import { recordError, type Lifecycle } from './lifecycle/lifecycle';
import { checkFramework, middlewareSettings, type AdapterOptions } from './lifecycle/options';

type Routes = Context['req']['matchedRoutes'];

/** From Hono 4.8. In a variable, because a bundler would fail on an older Hono, which lacks it. */
const ROUTE_HELPER = 'hono/route';
let routeHelper: { matchedRoutes(c: Context): Routes } | undefined;
let loading: Promise<void> | undefined;

async function loadRouteHelper(): Promise<void> {
  routeHelper = await import(/* webpackIgnore: true */ /* @vite-ignore */ ROUTE_HELPER);
}

function matchedRoutesOf(c: Context): Routes {
  try {
    return routeHelper!.matchedRoutes(c);
  } catch {
    // There is no helper, or it is that of another copy of Hono.
    return c.req.matchedRoutes ?? [];
  }
}

class HonoView extends FetchView {
  override readonly framework = 'Hono';
  override readonly copiesHead = true;

  constructor(private readonly c: Context) {
    super(c.req.raw, c.env);
  }

  override get request(): Request {
    return this.c.req.raw;
  }

  override get native(): Context {
    return this.c;
  }

  override params(): Record<string, string> {
    return this.c.req.param();
  }

  /** Hono's matches include middleware, which is for all methods and takes `next`. */
  route(): string | undefined {
    const ahead = matchedRoutesOf(this.c).slice(this.c.req.routeIndex);
    return ahead.find(({ method, handler }) => method !== 'ALL' || handler.length < 2)?.path;
  }

  override execution(): Execution | undefined {
    try {
      return [this.c.executionCtx].find(isExecution) ?? super.execution();
    } catch {
      // Hono throws where there is none.
      return super.execution();
    }
  }

  protected override async bodyStream(): Promise<ReadableStream<Uint8Array> | null> {
    const kept = await this.keptBody();
    return kept === undefined ? super.bodyStream() : new Response(kept).body;
  }

  /** Hono keeps a body that it has read, in a form that depends on its version and on the reader. */
  private async keptBody(): Promise<ArrayBuffer | string | URLSearchParams | undefined> {
    const { arrayBuffer, text, json, formData } = this.c.req.bodyCache;
    if (arrayBuffer) return arrayBuffer;
    // The other forms are of use only if the body was plain UTF-8.
    if (needsDecoding(this.headers())) return undefined;
    if (text) return text;
    if (json) return JSON.stringify(await json);
    return formData && new URLSearchParams([...(await formData)] as [string, string][]);
  }
}

/** Gives each request of Hono its own context. Mount it first. */
export function hooksMiddleware(options?: AdapterOptions): MiddlewareHandler {
  const settings = middlewareSettings('hooksMiddleware', options, arguments.length);
  loading ??= loadRouteHelper().catch(() => {});
  return function hooks(c, next) {
    checkFramework('Hono 4', c, 'finalized');
    const handler = async (lifecycle: Lifecycle): Promise<Response | undefined> => {
      if (!routeHelper && !('matchedRoutes' in c.req)) await loading;
      await next();
      if (c.error) recordError(lifecycle, c.error);
      if (c.error instanceof ClientError) await answerOnOldHono(c, c.error);
      if (c.finalized) return c.res;
      // Early Hono 4 makes its 404 after a lone middleware has returned.
      if (lifecycle.settings.echoId) c.header(...lifecycle.echo());
      return undefined;
    };
    return serveFetch(new HonoView(c), settings, handler).then((response) => {
      if (!response || response === c.res) return;
      // Cleared first, or Hono would copy the old headers over the new.
      c.res = undefined;
      c.res = response;
    });
  };
}

/** The default error handler of early Hono 4 answers 500 for all but its own class of error. */
async function answerOnOldHono(c: Context, error: ClientError): Promise<void> {
  if (!('cachedBody' in c.req) || c.res.status !== 500) return;
  if ((await c.res.clone().text()) === 'Internal Server Error') c.res = error.getResponse();
}

/** Hono's own context for the current request. */
export function useHono<AppEnv extends Env = Env>(): Context<AppEnv> {
  return useNative('Hono', 'useHono', 'hooksMiddleware()');
}
