// All that the adapter knows of Express's routers is here. They have no public way to surround a
// step: the tracing channel is only in Express 5.3 and later.

import { singleton } from '../../src/singleton';
import { guardStep, type Step } from './steps';

interface Layer {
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

const PARAMS = Symbol.for('hookscope.express.params');
const APP = Symbol.for('hookscope.express.app');

interface Request {
  app?: App;
  route?: Router;
  params?: unknown;
  [PARAMS]?: unknown;
  /** The app whose router was looked at last. */
  [APP]?: App | undefined;
}

/** Each stack as it was when its layers were guarded. */
const stacks = singleton('express.stacks', () => new WeakMap<Layer[], Layer[]>());
/** The layers and `param` callbacks that need no more wrapping. */
const guarded = singleton('express.guarded', () => new WeakSet<object>());
let warned = false;

// A sub-app, and a router that a middleware calls, are hidden in closures. But Express sets
// `req.params` before each layer, and by then `req.app` and `req.route` say where it is.
const watchedParams = {
  get(this: Request): unknown {
    return this[PARAMS];
  },
  set(this: Request, params: unknown): void {
    this[PARAMS] = params;
    guardPosition(this);
  },
  enumerable: true,
  configurable: true,
};

/** Makes every later step of an Express request run in that request's context. */
export function guardSteps(request: object): void {
  const req = request as Request;
  if (!(PARAMS in req)) {
    req[PARAMS] = req.params;
    Object.defineProperty(req, 'params', watchedParams);
  }
  guardPosition(req);
}

function guardPosition(req: Request): void {
  const { app, route } = req;
  if (route) guardRouter(route);
  if (app === req[APP]) return;
  req[APP] = app;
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

  const traits = {
    awaited,
    isHandler: () => !router.params && router.stack.at(-1) === layer,
    // A step may add the very layers that it passes the request on to.
    beforeNext: () => guardRouter(router),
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
    const own: unknown = Object.getOwnPropertyDescriptor(layer, name)?.value;
    const value = (...args: unknown[]): unknown =>
      Reflect.apply(own ?? Object.getPrototypeOf(layer)[name], standIn, args);
    Object.defineProperty(layer, name, { value, writable: true, configurable: true });
  }
}

function warnUnknown(): void {
  if (warned) return;
  warned = true;
  process.emitWarning(
    'hookscope cannot see the routes of this version of Express, so it cannot restore a context ' +
      'that a middleware loses. Use Express 4.6 to 5, or upgrade hookscope.',
    { type: 'HookWarning', code: 'HOOK_UNKNOWN_EXPRESS' },
  );
}
