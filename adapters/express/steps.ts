import { isPromise } from '../../src/util/promises';
import { lifecycleOf, type Lifecycle } from '../lifecycle/lifecycle';
import { recordError, recordThrown, bindNext } from '../lifecycle/reports';
import { holdUnhandled } from '../lifecycle/unhandled';

export type Step = (...args: unknown[]) => unknown;

interface Traits {
  /** Whether Express itself waits for the step's promise, as it does from version 5. */
  readonly awaited: boolean;
  /** Whether it is the last step of a route. */
  readonly isHandler?: () => boolean;
  readonly beforeStep?: ((req: object) => void) | undefined;
  readonly beforeNext?: (req: object) => void;
}

/**
 * A middleware, handler, error handler or `param` callback that runs in its request's context, and
 * holds that open until its promise settles. A proxy, so that its name, length and members stay.
 */
export function guardStep(step: Step, traits: Traits): Step {
  return new Proxy(step, {
    apply(_, self, args: unknown[]) {
      // An error handler gets (error, req, res, next), and the others start with (req, res, next).
      const at = args.length === 4 ? 1 : 0;
      const req = args[at] as object;
      const lifecycle = lifecycleOf(req);
      if (!lifecycle) return Reflect.apply(step, self, args);

      // `res.render` and `res.sendFile` pass their errors on without a step's `next`.
      if (at === 1) recordError(lifecycle, args[0]);
      traits.beforeStep?.(req);
      return lifecycle.run(() => {
        const resume = bindNext(args[at + 2] as Step);
        let passedOn = false;
        args[at + 2] = function next(error?: unknown, ...rest: unknown[]): unknown {
          passedOn = true;
          if (error && error !== 'route' && error !== 'router') recordError(lifecycle, error);
          traits.beforeNext?.(req);
          return resume(error, ...rest);
        };
        const result = recordThrown(lifecycle, () => Reflect.apply(step, self, args));
        if (!isPromise(result)) return result;

        // A handler that settled while the client was still there will answer from a callback.
        const onLateEnd = (): void => {
          if (!passedOn && traits.isHandler?.()) lifecycle.handlerEnded();
        };
        (traits.awaited ? hold : holdUnhandled)(lifecycle, result, onLateEnd);
        return result;
      });
    },
  });
}

function hold(lifecycle: Lifecycle, promise: Promise<unknown>, onLateEnd: () => void): void {
  const settled = (): void => void (lifecycle.outcome && onLateEnd());
  void lifecycle.hold(promise.then(settled, (error) => (recordError(lifecycle, error), settled())));
}
