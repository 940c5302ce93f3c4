import { isWithin, storage } from '../../src/shared/frames';
import { copySignature, type Method } from '../../src/util/methods';
import { isPromise } from '../../src/util/promises';
import { lifecycleOf, recordError } from '../lifecycle/lifecycle';
import { holdUntil, responseEndOf } from '../lifecycle/steps';
import { holdUnhandled } from '../lifecycle/unhandled';

export interface StepRequest {
  next?: unknown;
  baseUrl: string;
}

/** Where a step stands in its router. */
export interface Position {
  /** Whether Express itself waits for the step's promise, as it does from version 5. */
  readonly isAwaited: boolean;
  /** Whether it is the last step of a route. */
  isHandler?(): boolean;
  enter?(req: StepRequest): void;
  leave?(req: StepRequest): void;
}

/**
 * A middleware, handler, error handler or `param` callback that runs in its request's context, and
 * holds that open until its promise settles. It has the name, length and members of `step`.
 */
export function guardStep(step: Method, position: Position): Method {
  function guard(this: unknown, ...args: unknown[]): unknown {
    // An error handler gets (error, req, res, next), and the others start with (req, res, next).
    const at = args.length === 4 ? 1 : 0;
    const req = args[at] as StepRequest;
    const lifecycle = lifecycleOf(req);
    position.enter?.(req);
    if (!lifecycle) return Reflect.apply(step, this, args);
    if (at === 1) recordError(lifecycle, args[0]);

    const found = storage.getStore();
    const frame = isWithin(found, lifecycle.context) ? found! : lifecycle.context;
    const original = args[at + 2] as Method;
    let isPassedOn = false;
    const passOn = (): void => {
      isPassedOn = true;
      if (req.next === next) req.next = original;
    };
    // Whoever calls it, the request goes on in this step's frame, or under an override on that.
    const next = (error?: unknown): unknown => {
      if (error && error !== 'route' && error !== 'router') recordError(lifecycle, error);
      passOn();
      position.leave?.(req);
      if (isWithin(storage.getStore(), frame)) return original(error);
      return storage.run(frame, original, error);
    };
    // `res.format`, `res.render` and `res.sendFile` take it from there.
    if (req.next === original) req.next = next;
    args[at + 2] = next;

    let result: unknown;
    try {
      result =
        frame === found
          ? Reflect.apply(step, this, args)
          : storage.run(frame, Reflect.apply, step, this, args);
    } catch (error) {
      recordError(lifecycle, error);
      passOn();
      throw error;
    }
    if (!isPromise(result)) return result;

    // A handler that settled while the client was still there will answer from a callback.
    const onSettled = (): void => {
      if (responseEndOf(lifecycle) && !isPassedOn && position.isHandler?.())
        lifecycle.handlerEnded();
    };
    const onRejected = (error: unknown): void => {
      onSettled();
      recordError(lifecycle, error);
      passOn();
    };
    if (position.isAwaited) holdUntil(lifecycle, result.then(onSettled, onRejected));
    else holdUnhandled(lifecycle, result, onSettled);
    return result;
  }
  return Object.setPrototypeOf(copySignature(guard, step), step) as Method;
}
