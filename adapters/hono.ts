import type { Context, Env, MiddlewareHandler } from 'hono';
import { needsDecoding } from '../hooks/body/text';
import { useNative } from '../hooks/request/current';
import { serveFetch } from './fetch/serve';
import { FetchView } from './fetch/view';
import { checkFramework, middlewareSettings, type AdapterOptions } from './lifecycle/options';

class HonoView extends FetchView {
  override readonly framework = 'Hono';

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

  /** Hono keeps a body that it has read. Its text is of use only if the body was plain UTF-8. */
  protected override async bodyStream(): Promise<ReadableStream<Uint8Array> | null> {
    const { req } = this.c;
    const kept =
      req.bodyCache.arrayBuffer ?? (req.bodyCache.text && !needsDecoding(this.headers()));
    return kept ? new Response(await req.arrayBuffer()).body : super.bodyStream();
  }
}

/** Gives each request of Hono its own context. Mount it first. */
export function hooksMiddleware(options?: AdapterOptions): MiddlewareHandler {
  const settings = middlewareSettings('hooksMiddleware', options, arguments.length);
  return function hooks(c, next) {
    checkFramework('Hono', c, 'finalized');
    const handler = async (): Promise<Response | undefined> => {
      await next();
      return c.finalized ? c.res : undefined;
    };
    return serveFetch(new HonoView(c), settings, handler).then((response) => {
      if (!response || response === c.res) return;
      // Cleared first, or Hono would copy the old headers over the new.
      c.res = undefined;
      c.res = response;
    });
  };
}

/** Hono's own context for the current request. */
export function useHono<AppEnv extends Env = Env>(): Context<AppEnv> {
  return useNative('Hono', 'useHono', 'hooksMiddleware()');
}
