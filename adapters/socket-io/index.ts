import type { Socket } from 'socket.io';
import { updateAbortSignal } from '../../hooks/request/abort-signal';
import { useNative, type RequestSettings, type RequestView } from '../../hooks/request/current';
import { parseQuery, toDetails } from '../../hooks/request/url';
import { runWithin, storage, type Frame } from '../../src/shared/frames';
import { attach, Lifecycle, lifecycleOf } from '../lifecycle/lifecycle';
import { checkFramework, middlewareSettings, type AdapterOptions } from '../lifecycle/options';
import { recordError } from '../lifecycle/steps';
import { bindAcks, emitIn, watchEvents } from './events';
import { guardMiddleware, replace } from './internals';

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
    // For the sockets after this one, whose list of middleware socket.io has copied already.
    guardMiddleware(socket.nsp);
    const known = lifecycleOf(socket);
    known?.mount(undefined, settings);
    (known ?? open(socket, settings)).run(next);
  };
}

/** socket.io's own socket for the current connection or event. */
export function useSocket<AppSocket extends Socket = Socket>(): AppSocket {
  return useNative('socket.io', 'useSocket', 'hooksMiddleware()');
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
  // With the overrides that its middleware has put around `next`.
  let home: Frame = lifecycle.context;
  replace(socket, '_onconnect', (call) => {
    socket.conn.off('close', onClose);
    home = lifecycle.run(() => storage.getStore()!);
    return call();
  });

  replace(socket, 'emitReserved', (call, args) =>
    runWithin(home, () => emitIn(lifecycle, socket, args[0], () => call(...args))),
  );
  replace(socket, '_error', (call, args) => (recordError(lifecycle, args[0]), call(...args)));
  // It is called once, after a refusal or a disconnection.
  replace(socket, '_cleanup', (call) => {
    end('sent');
    lifecycle.handlerEnded();
    return call();
  });
  watchEvents(socket, lifecycle, () => home);
  bindAcks(socket);
  return lifecycle;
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
