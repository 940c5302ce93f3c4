// A sub-app, and a router that a middleware calls, are hidden in closures. But Express sets
// `req.params` before each layer, and by then `req.app` and `req.route` say where the request is.

import { reserveMembers } from '../node/lifecycle';
import { preparations } from '../node/unseen';
import { guardRouter, isRouter, warnOfUnknownExpress, type Router } from './layers';
import { Trail, WATCH } from './route';

interface App {
  parent?: App;
  lazyrouter?: unknown;
  _router?: Router;
  router?: Router;
}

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

const watchedParams = {
  get(this: Request): unknown {
    return this[WATCH]!.params;
  },
  set(this: Request, params: unknown): void {
    // An object that inherits from the request, as some libraries make, gets params of its own.
    if (!Object.hasOwn(this, WATCH)) this[WATCH] = { params, app: undefined, trail: new Trail() };
    this[WATCH]!.params = params;
    guardPosition(this);
  },
  enumerable: true,
  configurable: true,
};

/** Makes every later step of an Express request run in that request's context. */
export function followRequest(request: object): void {
  const req = request as Request;
  if (!req[WATCH]) {
    watchParams(req);
    const server = req.socket?.server;
    if (server) preparations.set(server, prepare);
  }
  guardPosition(req);
}

/** Once Express has set the prototypes, each new member costs microseconds. So later requests get theirs before. */
function prepare(request: object, response: object): void {
  watchParams(request);
  reserveMembers(request);
  reserveMembers(response);
}

function watchParams(request: object): void {
  const req = request as Request;
  req[WATCH] = { params: req.params, app: undefined, trail: new Trail() };
  Object.defineProperty(req, 'params', watchedParams);
}

function guardPosition(req: Request): void {
  const { app, route } = req;
  const watch = req[WATCH]!;
  if (isRouter(route)) {
    guardRouter(route);
    watch.trail.reach(route, req.baseUrl);
  }
  if (app === watch.app) return;
  watch.app = app;
  for (let at = app; at; at = at.parent) {
    // On Express 4, to read `router` throws.
    const router = at.lazyrouter ? at._router : at.router;
    if (isRouter(router)) guardRouter(router);
    else warnOfUnknownExpress();
  }
}
