import type { Middleware, RequestContext, RouterTypes } from '@remix-run/fetch-router';
import { useNative } from '../hooks/request/current';
import { wrapMethod } from '../src/util/methods';
import { serveFetch } from './fetch/serve';
import { allowLastPull } from './fetch/streams';
import { FetchView } from './fetch/view';
import type { Lifecycle } from './lifecycle/lifecycle';
import { checkFramework, middlewareSettings, type AdapterOptions } from './lifecycle/options';
import { holdUntil } from './lifecycle/steps';

/** Augment this interface with `requestContext` to give `getContext` a type other than the router's. */
export interface AsyncContextTypes {}

type DefaultContext = RequestContext<Record<string, string>>;
type AppContext = AsyncContextTypes extends { requestContext: infer Context }
  ? Context
  : RouterTypes extends { context: infer Context }
    ? Context
    : DefaultContext;

class RemixView extends FetchView {
  override readonly framework = 'Remix';

  constructor(private readonly context: DefaultContext) {
    super(context.request);
  }

  override get request(): Request {
    return this.context.request;
  }

  override get native(): DefaultContext {
    return this.context;
  }

  override params(): Record<string, string> {
    return this.context.params;
  }
}

/** Middleware for Remix's fetch router that gives each request its own context. Put it first. */
export function asyncContext(options?: AdapterOptions): Middleware {
  const settings = middlewareSettings('asyncContext', options, arguments.length);
  return function hooks(context, next) {
    checkFramework("Remix's router 0.20", context, 'router');
    const { signal } = context.request;
    const handler = async (lifecycle: Lifecycle): Promise<Response> => {
      const handlersSettled = watchRaces(signal);
      try {
        return await next();
      } finally {
        // The router drops whatever the handler returns then, a stream too.
        if (signal.aborted)
          holdUntil(
            lifecycle,
            handlersSettled().then(() => allowLastPull(lifecycle)),
          );
      }
    };
    return serveFetch(new RemixView(context as DefaultContext), settings, handler, true);
  };
}

/**
 * When the client leaves, `next()` rejects while the handler runs on, and the router shows nobody
 * its promise. But it listens to the signal for each handler until that settles, so the last
 * listener to go is the sign. If none was seen, the grace period decides.
 */
function watchRaces(signal: AbortSignal): () => Promise<void> {
  const listeners = new Set<unknown>();
  let onQuiet: (() => void) | undefined;
  let quiet = false;

  wrapMethod(signal, 'addEventListener', ([, listener], call) => {
    listeners.add(listener);
    quiet = false;
    call();
  });
  wrapMethod(signal, 'removeEventListener', ([, listener], call) => {
    call();
    quiet ||= listeners.delete(listener) && listeners.size === 0;
    if (quiet) onQuiet?.();
  });
  return () => new Promise((resolve) => (quiet ? resolve() : (onQuiet = resolve)));
}

/** The router's own context for the current request. */
export function getContext(): AppContext {
  return useNative('Remix', 'getContext', 'asyncContext()');
}
