// socket.io has no public way to surround an event or a refusal. So this replaces, on each socket
// and on its namespace, the methods that are named in `Internals`.

import type { EventEmitter } from 'node:events';
import type { Socket } from 'socket.io';
import { updateAbortSignal } from '../hooks/request/abort-signal';
import {
  currentRequest,
  useNative,
  type RequestSettings,
  type RequestView,
} from '../hooks/request/current';
import { parseQuery, toDetails } from '../hooks/request/url';
import { LONGEST_TIMER } from '../src/checks';
import { storage } from '../src/frames';
import { isPromise } from '../src/promises';
import { DEFAULT_GRACE_MS, startGrace } from './lifecycle/grace';
import { attach, Lifecycle, lifecycleOf } from './lifecycle/lifecycle';
import { surroundListeners } from './lifecycle/listeners';
import { checkFramework, middlewareSettings, type AdapterOptions } from './lifecycle/options';
import { noteError, noting } from './lifecycle/reports';
import { holdUnhandled } from './lifecycle/unhandled';

type Method = (...args: unknown[]) => unknown;
type Internals =
  'emitReserved' | 'onevent' | 'onack' | 'run' | '_onconnect' | '_cleanup' | '_error';

const namespaces = new WeakSet<object>();

/**
 * Gives each socket of socket.io a context, and each incoming event a child of it. Mount it first.
 *
 * @example
 * io.use(hooksMiddleware());
 */
export function hooksMiddleware(
  options?: AdapterOptions,
): (socket: Socket, next: () => void) => void {
  const settings = middlewareSettings('hooksMiddleware', options, arguments.length);
  return function hooks(socket, next) {
    checkFramework('socket.io 4.8', socket, '_cleanup');
    watchNamespace(socket.nsp, settings);
    const known = lifecycleOf(socket);
    known?.mount(undefined, settings);
    (known ?? open(socket, settings)).run(next);
  };
}

/** socket.io's own socket for the current connection or event. */
export function useSocket<AppSocket extends Socket = Socket>(): AppSocket {
  return useNative('socket.io', 'useSocket', 'hooksMiddleware()');
}

function replace(
  object: object,
  name: Internals,
  method: (call: Method, args: unknown[]) => unknown,
): void {
  const call = (Reflect.get(object, name) as Method).bind(object);
  const value = (...args: unknown[]): unknown => method(call, args);
  Object.defineProperty(object, name, { value, writable: true, configurable: true });
}

/** Emits in the lifecycle's context, which then waits for the listeners' promises. */
function emitIn(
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
  const result = noting(lifecycle, call);
  if (isPromise(result)) holdUnhandled(lifecycle, result);
  return result;
}

function watchNamespace(namespace: object, settings: RequestSettings): void {
  if (namespaces.has(namespace)) return;
  namespaces.add(namespace);
  replace(namespace, 'emitReserved', (call, args) => {
    const [event, socket] = args as [string, Socket];
    if (event !== 'connect' && event !== 'connection') return call(...args);
    // A socket whose state was recovered has skipped the middleware.
    return emitIn(lifecycleOf(socket) ?? open(socket, settings), namespace, event, () =>
      call(...args),
    );
  });
}

function open(socket: Socket, settings: RequestSettings): Lifecycle {
  const lifecycle = new Lifecycle(viewOf(socket), settings);
  const leaving = new AbortController();
  attach(socket, lifecycle);
  lifecycle.run(() => updateAbortSignal(leaving.signal));

  // While a middleware is at work, socket.io does not notice that the client has left.
  const onClose = (): void => end('abandoned');
  const end = (outcome: 'sent' | 'abandoned'): void => {
    socket.conn.off('close', onClose);
    lifecycle.run(() => leaving.abort());
    lifecycle.responseEnded(outcome);
  };
  socket.conn.once('close', onClose);
  replace(socket, '_onconnect', (call) => (socket.conn.off('close', onClose), call()));

  replace(socket, 'emitReserved', (call, args) =>
    emitIn(lifecycle, socket, args[0], () => call(...args)),
  );
  replace(socket, 'onack', (call, args) => lifecycle.run(() => call(...args)));
  replace(socket, '_error', (call, args) => (noteError(lifecycle, args[0]), call(...args)));
  // It is called once, after a refusal or a disconnection.
  replace(socket, '_cleanup', (call) => {
    end('sent');
    lifecycle.handlerEnded();
    return call();
  });
  watchEvents(socket, lifecycle);
  return lifecycle;
}

function watchEvents(socket: Socket, parent: Lifecycle): void {
  replace(socket, 'onevent', (call, args) => {
    // Its listeners may take as long as they like.
    const settings = { ...parent.settings, onEnd: undefined, abortGraceMs: LONGEST_TIMER };
    const event = new Lifecycle(parent.view, settings, parent.context);
    void parent.hold(new Promise<void>((resolve) => (event.onClosed = resolve)));
    try {
      return storage.run(event.context, call, ...args);
    } catch (error) {
      event.responseEnded('sent');
      throw error;
    }
  });

  // It passes an event through `socket.use`, and `deliver` then emits it on the next tick.
  replace(socket, 'run', (call, args) => {
    const [packet, deliver] = args as [unknown[], Method];
    const event = currentRequest() as Lifecycle;
    const over = (): void => event.responseEnded('sent');
    // A middleware may drop the event by never passing it on.
    const stopWaiting = startGrace(parent.settings.abortGraceMs ?? DEFAULT_GRACE_MS, over);
    return call(packet, (error: unknown) => {
      stopWaiting();
      if (error) noteError(event, error);
      emitIn(event, socket, packet[0], () => deliver(error));
      process.nextTick(over);
    });
  });
}

function viewOf(socket: Socket): RequestView {
  const { headers, url = '/', address } = socket.handshake;
  return {
    framework: 'socket.io',
    native: socket,
    key: socket,
    parses: true,
    headers: () => headers,
    details: () => toDetails('GET', url, address),
    query: () => parseQuery(url),
    params: () => ({}),
    parsedBody: () => undefined,
    hasBody: () => false,
    readBytes: async () => new Uint8Array(),
  };
}
