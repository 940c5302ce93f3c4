// All that the adapter knows of Express's routers is here. They have no public way to surround a
// step: the tracing channel is only in Express 5.3 and later.

import { methodBefore, setMethod } from '../../src/util/methods';
import { singleton } from '../../src/shared/singleton';
import { preparations } from '../../src/rules/unseen';
import { warnOfVersion } from '../../src/rules/warnings';
import { hasPath, Trail, type MountLayer } from './route';
import { guardStep, type Step } from './steps';

interface Layer extends MountLayer {
  route?: unknown;
  handle: Step & Partial<Router>;
  handleRequest?: unknown;
  handle_request?: unknown;
}

/** A router, or a route, which has no `params`. */
interface Router {
  stack: Layer[];
  params?: Record<string, Step[]>;
}

interface App {
  parent?: App;
  lazyrouter?: unknown;
  _router?: Router;
  router?: Router;
}

const WATCH = Symbol.for('hookscope.express');

/** What is kept on a request. */
interface Watch {
  params: unknown;
  /** The app whose router was looked at last. */
  app: App | undefined;
  readonly trail: Trail;
}

interface Request {
  app?: App;
  route?: Router;
  baseUrl: string;
  params?: unknown;
  socket?: { server?: object };
  [WATCH]?: Watch;
}

/** Each stack as it was when its layers were guarded. */
const stacks = singleton('express.stacks', () => new WeakMap<Layer[], Layer[]>());
/** The layers and `param` callbacks that need no more wrapping. */
const guarded = singleton('express.guarded', () => new WeakSet<object>());

// A sub-app, and a router that a middleware calls, are hidden in closures. But Express sets
// `req.params` before each layer, and by then `req.app` and `req.route` say where it is.
const watchedParams = {
  get(this: Request): unknown {
    return this[WATCH]!.params;
  },
  set(this: Request, params: unknown): void {
    // An heir of the request, as some libraries make, gets params of its own.
    if (!Object.hasOwn(this, WATCH)) this[WATCH] = { params, app: undefined, trail: new Trail() };
    this[WATCH]!.params = params;
    guardPosition(this);
  },
  enumerable: true,
  configurable: true,
};

// From Node 24, a request is slower to use once one of its members has been turned into an accessor.
// So after a server's first request, the accessor is there before Express sets `params`.
const IS_EARLY_CHEAPER = parseInt(globalThis.process?.versions?.node) >= 24;

/** Makes every later step of an Express request run in that request's context. */
export function guardSteps(request: object): void {
  const req = request as Request;
  if (!req[WATCH]) {
    watchParams(req);
    const server = req.socket?.server;
    if (IS_EARLY_CHEAPER && server) preparations.set(server, watchParams);
  }
  guardPosition(req);
}

function watchParams(request: object): void {
  const req = request as Request;
  req[WATCH] = { params: req.params, app: undefined, trail: new Trail() };
  Object.defineProperty(req, 'params', watchedParams);
}

export function trailOf(req: object): Trail | undefined {
  return (req as Request)[WATCH]?.trail;
}

function guardPosition(req: Request): void {
  const { app, route } = req;
  const watch = req[WATCH]!;
  if (route?.stack) {
    guardRouter(route);
    watch.trail.reach(route, req.baseUrl);
  }
  if (app === watch.app) return;
  watch.app = app;
  for (let at = app; at; at = at.parent) {
    // On Express 4, to read `router` throws.
    const router = at.lazyrouter ? at._router : at.router;
    if (Array.isArray(router?.stack)) guardRouter(router);
    else warnUnknown();
  }
}

function guardRouter(router: Partial<Router> | undefined): void {
  if (!Array.isArray(router?.stack)) return;
  const { stack, params } = router;
  const known = stacks.get(stack);
  if (known?.length !== stack.length || stack.some((layer, index) => layer !== known[index])) {
    stacks.set(stack, [...stack]);
    for (const layer of stack) guardLayer(layer, router as Router);
  }
  for (const name in params) {
    params[name]!.forEach((step, index, steps) => {
      if (guarded.has(step)) return;
      const awaited = stack[0]?.handleRequest !== undefined;
      guarded.add((steps[index] = guardStep(step, { awaited })));
    });
  }
}

/**
 * `layer.handle` stays the application's function, which tools read and replace. Instead, the two
 * methods that call it are run on a stand-in for the layer, whose `handle` is guarded.
 */
function guardLayer(layer: Layer, router: Router): void {
  if (guarded.has(layer)) return;
  guarded.add(layer);
  const awaited = layer.handleRequest !== undefined;
  if (!awaited && !layer.handle_request) return warnUnknown();
  guardRouter(layer.handle);

  const isMount = router.params !== undefined && !layer.route && hasPath(layer);
  const traits = {
    awaited,
    isHandler: () => !router.params && router.stack.at(-1) === layer,
    beforeStep: isMount
      ? (req: object) => trailOf(req)?.enter(layer, (req as Request).baseUrl)
      : undefined,
    beforeNext(req: object): void {
      if (isMount) trailOf(req)?.leave(layer);
      // A step may add the very layers that it passes the request on to.
      guardRouter(router);
    },
  };
  let original: Step | undefined;
  let step: Step;
  const standIn = new Proxy(layer, {
    get(_, name) {
      if (name !== 'handle') return Reflect.get(layer, name);
      const { handle } = layer;
      if (handle !== original) step = guardStep((original = handle), traits);
      guardRouter(handle);
      return step;
    },
  });

  for (const name of awaited
    ? ['handleRequest', 'handleError']
    : ['handle_request', 'handle_error']) {
    const method = methodBefore(layer, name);
    setMethod(layer, name, (...args: unknown[]) => Reflect.apply(method(), standIn, args));
  }
}

function warnUnknown(): void {
  warnOfVersion('HOOK_UNKNOWN_EXPRESS', 'Express', '4.6 to 5');
}
