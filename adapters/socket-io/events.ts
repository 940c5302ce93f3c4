import type { EventEmitter } from 'node:events';
import type { Socket } from 'socket.io';
import { currentRequest } from '../../hooks/request/current';
import { newFrame, storage, type Frame } from '../../src/shared/frames';
import { LONGEST_TIMER } from '../../src/util/checks';
import { wrapMethod, type Method } from '../../src/util/methods';
import { isPromise } from '../../src/util/promises';
import { DEFAULT_GRACE_MS, startGrace } from '../lifecycle/grace';
import { Lifecycle, recordError, runStep } from '../lifecycle/lifecycle';
import { surroundListeners } from '../lifecycle/listeners';
import { holdUntilCalled } from '../lifecycle/steps';
import { holdUnhandled } from '../lifecycle/unhandled';
import { guardMiddleware } from './middleware';

/** Emits in the lifecycle's context, which then waits for the listeners' promises. */
export function emitIn(
  lifecycle: Lifecycle,
  emitter: object,
  event: unknown,
  emit: () => unknown,
): unknown {
  surroundListeners(emitter as EventEmitter, event as string, holdListener);
  return lifecycle.run(emit);
}

function holdListener(_args: unknown[], call: () => unknown): unknown {
  const lifecycle = currentRequest() as Lifecycle | undefined;
  if (lifecycle?.view.framework !== 'socket.io') return call();
  const result = runStep(lifecycle, call);
  if (isPromise(result)) holdUnhandled(lifecycle, result);
  return result;
}

/** socket.io calls a copy of this list, so the list itself stays as `offAny` expects it. */
function holdAnyListeners(listeners: Method[]): void {
  if (listeners.length === 0) return;
  wrapMethod(listeners, 'slice', () => {
    Reflect.deleteProperty(listeners, 'slice');
    return listeners.map(
      (listener) =>
        function (this: unknown, ...args: unknown[]) {
          return holdListener(args, () => listener.apply(this, args));
        },
    );
  });
}

/** Runs each incoming event in a child of the frame that `home` gives. */
export function watchEvents(socket: Socket, parent: Lifecycle, home: () => Frame): void {
  wrapMethod(socket, 'onevent', (_, call) => {
    // Its listeners may take as long as they like.
    const settings = { ...parent.settings, onEnd: undefined, abortGraceMs: LONGEST_TIMER };
    const event = new Lifecycle(parent.view, settings, home());
    event.onClosed = holdUntilCalled(parent);
    holdAnyListeners(socket.listenersAny());
    try {
      return storage.run(event.context, call);
    } catch (error) {
      event.responseEnded('sent');
      throw error;
    }
  });

  // It passes an event through `socket.use`, and `deliver` then emits it on the next tick.
  wrapMethod(socket, 'run', (args, call) => {
    const [packet, deliver] = args as [unknown[], Method];
    const event = currentRequest() as Lifecycle;
    const over = (): void => event.responseEnded('sent');
    // A middleware may drop the event by never passing it on.
    const stopWaiting = startGrace(parent.settings.abortGraceMs ?? DEFAULT_GRACE_MS, over);
    guardMiddleware(socket);
    const onPassed = (error: unknown): void => {
      stopWaiting();
      if (error) recordError(event, error);
      emitIn(event, socket, packet[0], () => deliver(error));
      process.nextTick(over);
    };
    return call([packet, onPassed]);
  });
}

/** The callback of an acknowledgement is the code of whoever emitted, who may be another user. */
export function bindAcks(socket: Socket): void {
  wrapMethod(Reflect.get(socket, 'acks') as object, 'set', ([id, ack], call) => {
    const frame = storage.getStore();
    const isSocket = (frame?.source as Lifecycle | undefined)?.view.framework === 'socket.io';
    const answer = (...args: unknown[]): unknown =>
      storage.run(isSocket ? afterEvent(frame!) : frame, () => (ack as Method).apply(socket, args));
    return call([id, answer]);
  });
}

/**
 * An event does not wait for an answer that may never come. Once it has closed, its states go on
 * as overrides in the context of its socket.
 */
function afterEvent(frame: Frame): Frame {
  if (!frame.parent || (frame.kind === 'context' && !frame.closed)) return frame;
  const slots = frame.slots?.filter(({ disposed }) => !disposed);
  return { ...newFrame('override', afterEvent(frame.parent)), slots };
}
