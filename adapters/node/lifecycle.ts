import type { EventEmitter } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import { bindFunction } from '../../src/binding/bind';
import { runAsIfOpen } from '../../src/rules/loss';
import { runDetached, storage, type Context } from '../../src/shared/frames';

/**
 * Runs the listeners of `req` and `res` in the request's context. Node emits their events from the
 * socket, in no context or in that of an earlier request on it. `observe` hears of each event of
 * `res` first, and is no listener, so that the application's counts of those stay as they were.
 */
export function pinEvents(
  context: Context,
  req: IncomingMessage,
  res: ServerResponse,
  observe: (event: unknown, argument: unknown) => void,
): void {
  const { socket, emit: emitRequest } = req;
  const { emit: emitResponse } = res;
  const earlierListeners = res.listenerCount('finish');

  const requestEmit = (...args: unknown[]): boolean => emitIn(context, req, emitRequest, args);
  const responseEmit = (...args: unknown[]): boolean => {
    observe(args[0], args[1]);
    if (args[0] !== 'finish') return emitIn(context, res, emitResponse, args);

    // Node's own listener starts the keep-alive timer, which must not hold the context while the
    // socket idles. If it is the only one, that is cheap to avoid. Otherwise the timer is made anew.
    const nodeAlone = earlierListeners === 1 && res.listenerCount('finish') === 1;
    const heard = emitIn(nodeAlone ? undefined : context, res, emitResponse, args);
    if (!nodeAlone && socket?.timeout) runDetached(() => socket.setTimeout(socket.timeout!));
    return heard;
  };

  // Named first: V8 puts a function that is written straight into a property in its old generation,
  // where it keeps the whole request alive until a full collection.
  req.emit = requestEmit;
  res.emit = responseEmit;
}

function emitIn(
  context: Context | undefined,
  emitter: EventEmitter,
  emit: EventEmitter['emit'],
  args: unknown[],
): boolean {
  // Most events have no listener, and since Node 24 to enter a context costs an allocation.
  if (emitter.listenerCount(args[0] as string) === 0) return Reflect.apply(emit, emitter, args);
  if (!context?.closed) return storage.run(context, Reflect.apply, emit, emitter, args) as boolean;
  // The rest of a body, and the end of `req`, may come after the response.
  return runAsIfOpen(
    context,
    () => storage.run(context, Reflect.apply, emit, emitter, args) as boolean,
  );
}

/** What a pipelined response writes is flushed by the response before it, in that one's context. */
export function pinWriteCallbacks(context: Context, res: ServerResponse): void {
  for (const name of ['write', 'end'] as const) {
    const method = res[name];
    const withBoundCallback = (...args: unknown[]): never => {
      const bound = args.map((arg) =>
        typeof arg === 'function' ? bindFunction(context, arg as () => void) : arg,
      );
      return Reflect.apply(method, res, bound) as never;
    };
    res[name] = withBoundCallback;
  }
}
