// Express has no public way to surround a step, so the adapter works on the layers of its routers.
// The tracing channel of Express 5.3 would do, but it gives a step a `next` that is not `req.next`.

import { warnOfVersion } from '../../src/rules/warnings';
import { singleton } from '../../src/shared/singleton';
import { isObject } from '../../src/util/checks';
import { wrapMethod, type Around, type Method } from '../../src/util/methods';
import { hasPath, trailOf, type MountLayer } from './route';
import { guardStep, type Position } from './steps';

interface Layer extends MountLayer {
  route?: unknown;
  handle: Method & Partial<Router>;
  handleRequest?: unknown;
  handle_request?: unknown;
}

/** A router, or a route, which has no `params`. */
export interface Router {
  stack: Layer[];
  params?: Record<string, Method[]>;
}

/** The stacks, layers and `param` callbacks that need no more wrapping. */
const guarded = singleton('express.guarded', () => new WeakSet<object>());

/** Guards the steps that a router has, and those that it gets later. Cheap after the first call. */
export function guardRouter(router: Router): void {
  const { stack, params } = router;
  if (!guarded.has(stack)) {
    guarded.add(stack);
    const guardAll = (layers: unknown[]): void => {
      for (const layer of layers) if (isObject(layer)) guardLayer(layer as object as Layer, router);
    };
    guardAll(stack);
    // To be told of a new layer costs a request nothing. To look for one grows with the routes.
    for (const name of ['push', 'unshift', 'splice']) {
      wrapMethod(stack, name, (args, call) => {
        guardAll(args);
        return call();
      });
    }
  }
  for (const name in params) {
    params[name]!.forEach((step, index, steps) => {
      if (guarded.has(step)) return;
      const isAwaited = stack[0]?.handleRequest !== undefined;
      steps[index] = guardStep(step, { isAwaited });
      guarded.add(steps[index]);
    });
  }
}

export function isRouter(value: Partial<Router> | undefined): value is Router {
  return Array.isArray(value?.stack);
}

/**
 * Tools know a layer by its identity, and read and replace its `handle`. So the layer is lent a
 * guarded `handle` only from when Express is about to call it until the call begins.
 */
function guardLayer(layer: Layer, router: Router): void {
  if (guarded.has(layer)) return;
  guarded.add(layer);
  const isAwaited = layer.handleRequest !== undefined;
  if (!isAwaited && !layer.handle_request) return warnOfUnknownExpress();
  if (isRouter(layer.handle)) guardRouter(layer.handle);

  const isMount = router.params !== undefined && !layer.route && hasPath(layer);
  const setHandle = handleSetter(layer);
  let own: Layer['handle'] | undefined;
  let guard: Method | undefined;
  let inner: Router | undefined;
  const takeBack = (): void => {
    if (layer.handle === guard) setHandle(own!, true);
  };
  const position: Position = {
    isAwaited,
    isHandler: () => !router.params && router.stack.at(-1) === layer,
    enter(req) {
      takeBack();
      if (inner) guardRouter(inner);
      if (isMount) trailOf(req)?.enter(layer, req.baseUrl);
    },
    leave(req) {
      if (isMount) trailOf(req)?.leave(layer);
    },
  };

  const lend: Around = (args, call) => {
    const { handle } = layer;
    // Express passes by an error handler when there is no error, and all others when there is one.
    if (args.length === 4 ? handle.length !== 4 : handle.length > 3) return call();
    if (handle !== own) {
      own = handle;
      guard = guardStep(handle, position);
      inner = isRouter(handle) ? handle : undefined;
    }
    setHandle(guard!, false);
    try {
      return call();
    } finally {
      takeBack();
    }
  };
  wrapMethod(layer, isAwaited ? 'handleRequest' : 'handle_request', lend);
  wrapMethod(layer, isAwaited ? 'handleError' : 'handle_error', lend);
}

/** express-async-errors makes `handle` an inherited accessor, which wraps whatever it is given. */
function handleSetter(layer: Layer): (handle: Method, isOwn: boolean) => void {
  const before = Object.getOwnPropertyDescriptor(layer, 'handle');
  if (before?.writable) return (handle) => (layer.handle = handle);
  let hidden: PropertyDescriptor | undefined;
  return (value, isOwn) => {
    if (!isOwn) hidden = Object.getOwnPropertyDescriptor(layer, 'handle');
    const next = isOwn ? hidden : { value, configurable: true };
    if (next) Reflect.defineProperty(layer, 'handle', next);
    else Reflect.deleteProperty(layer, 'handle');
  };
}

export function warnOfUnknownExpress(): void {
  warnOfVersion('HOOK_UNKNOWN_EXPRESS', 'Express', '4.6 to 5');
}
