import type { Readable } from 'node:stream';
import type { Context, Middleware } from 'koa';
import { useNative, type RequestDetails } from '../hooks/request/current';
import { toDetails } from '../hooks/request/url';
import { storage } from '../src/shared/frames';
import { wrapMethod } from '../src/util/methods';
import { recordError } from './lifecycle/lifecycle';
import { checkFramework, middlewareSettings, type AdapterOptions } from './lifecycle/options';
import { enterNodeRequest } from './node/enter';
import { NodeView } from './node/view';

/** What @koa/router and koa-mount put on the context. */
interface Routed {
  _matchedRoute?: string | RegExp;
  matched?: { path: unknown; match(path: string): boolean }[];
  mountPath?: string;
}

class KoaView extends NodeView {
  constructor(private readonly ctx: Context) {
    super(ctx.req, ctx.res);
  }

  override get framework(): string {
    return 'Koa';
  }

  override get native(): Context {
    return this.ctx;
  }

  override details(): RequestDetails {
    const { method, originalUrl, ip } = this.ctx;
    return toDetails(method, originalUrl, ip || undefined);
  }

  override query(): Record<string, unknown> {
    return this.ctx.query;
  }

  override params(): Record<string, string> {
    return (this.ctx as { params?: Record<string, string> }).params ?? {};
  }

  route(): string | undefined {
    const { _matchedRoute: route, mountPath = '', matched } = this.ctx as Routed;
    if (route === undefined) return undefined;
    // koa-mount leaves its prefix behind, also for a route further out that matches the whole path.
    const { path } = this.details();
    const isOutside = matched?.some((layer) => layer.path === route && layer.match(path));
    return (isOutside ? '' : mountPath.replace(/\/$/, '')) + String(route);
  }

  override parsedBody(): unknown {
    return this.unlessPlaceholder((this.ctx.request as { body?: unknown }).body);
  }
}

/** Gives each request of Koa its own context. Mount it first. */
export function hooksMiddleware(options?: AdapterOptions): Middleware {
  const settings = middlewareSettings('hooksMiddleware', options, arguments.length);
  return function hooks(ctx, next) {
    checkFramework('Koa 2 and 3', ctx, 'onerror');
    const lifecycle = enterNodeRequest(new KoaView(ctx), settings);
    // Koa reports errors, and pipes a streamed body, after the middleware has returned.
    wrapMethod(ctx, 'onerror', ([error], call) => {
      // It is also called with nothing, or with the socket's error, when the response is over.
      if (error && !ctx.req.socket?.destroyed) recordError(lifecycle, error);
      return storage.run(lifecycle.context, call);
    });
    ctx.res.once('pipe', (body: Partial<Readable>) => {
      // A stream that the application pipes by itself may be shared between requests.
      if (!ctx.body || !body._read) return;
      wrapMethod(body, '_read', (_, call) => storage.run(lifecycle.context, call));
    });
    return lifecycle.handle(next);
  };
}

/** Koa's own context for the current request. */
export function useKoa(): Context {
  return useNative('Koa', 'useKoa', 'hooksMiddleware()');
}
