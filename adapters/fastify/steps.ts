import { singleton } from '../../src/shared/singleton';
import { isThenable } from '../../src/util/checks';
import { copySignature, type Method } from '../../src/util/methods';
import { isPromise } from '../../src/util/promises';
import { lifecycleOf, recordError, runStep } from '../lifecycle/lifecycle';
import { bindNext, holdUntilCalled } from '../lifecycle/steps';
import {
  notFoundOf,
  REPLY_PHASES,
  REQUEST_PHASES,
  type ErrorHandler,
  type FastifyRequest,
  type Route,
} from './route';

/** The routes and steps that need no more wrapping. */
export const guarded = singleton('fastify.guarded', () => new WeakSet<object>());
/** Compat 47c21bb: it marks a route as guarded, but leaves out some of its steps. */
const whollyGuarded = singleton('fastify.whollyGuarded', () => new WeakSet<Route>());

/** Makes every later step of a route run in the context of the request that it is for. */
export function guardSteps(route: Route): void {
  if (whollyGuarded.has(route)) return;
  whollyGuarded.add(route);
  guarded.add(route);
  route.handler = guardOnce(route.handler, (handler) => guardHandler(handler, 0));
  if (route.errorHandler) route.errorHandler = guardErrorHandlers(route.errorHandler);
  for (const phase of [...REQUEST_PHASES, ...REPLY_PHASES]) {
    const mustCallDone = (REPLY_PHASES as readonly string[]).includes(phase);
    // In place, because Fastify is in the middle of one of these lists.
    route[phase]?.forEach((hook, index, hooks) => {
      hooks[index] = guardOnce(hook, () => guardHook(hook, mustCallDone));
    });
  }
  const notFound = notFoundOf(route);
  if (notFound) guardSteps(notFound);
}

function guardOnce(step: Method, guard: (step: Method) => Method): Method {
  if (guarded.has(step)) return step;
  const wrapper = copySignature(guard(step), step);
  guarded.add(wrapper);
  return wrapper;
}

/** A copy of the chain, up to Fastify's default handler, which all of its instances share. */
function guardErrorHandlers(handler: ErrorHandler): ErrorHandler {
  const next = Object.getPrototypeOf(handler) as ErrorHandler;
  if (!handler.func || !next.func) return handler;
  const func = guardOnce(handler.func, (step) => guardHandler(step, 1));
  return Object.assign(Object.create(guardErrorHandlers(next)) as ErrorHandler, { func });
}

function guardHandler(handler: Method, requestAt: number): Method {
  return function (this: unknown, ...args) {
    const lifecycle = lifecycleOf((args[requestAt] as FastifyRequest).raw);
    if (lifecycle && requestAt > 0) recordError(lifecycle, args[0]);
    const call = (): unknown => handler.apply(this, args);
    return lifecycle ? lifecycle.handle(call) : call();
  };
}

function guardHook(hook: Method, mustCallDone: boolean): Method {
  return function (this: unknown, ...args) {
    const lifecycle = lifecycleOf((args[0] as FastifyRequest).raw);
    if (!lifecycle) return hook.apply(this, args);

    return runStep(lifecycle, () => {
      const resume = bindNext(args.pop() as Method);
      let isDone = false;
      let release: (() => void) | undefined;
      args.push((...results: unknown[]) => {
        isDone = true;
        if (results[0]) recordError(lifecycle, results[0]);
        release?.();
        return resume(...results);
      });
      const result = hook.apply(this, args);
      if (isPromise(result)) result.catch((error: unknown) => recordError(lifecycle, error));
      // A hook that does not name `done` cannot be working towards it.
      if (mustCallDone && !isDone && !isThenable(result) && hook.length >= args.length) {
        release = holdUntilCalled(lifecycle);
      }
      return lifecycle.hold(result);
    });
  };
}
