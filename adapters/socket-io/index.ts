// socket.io has no public way to surround an event or a refusal. So the adapter wraps internal
// methods of each socket and of its namespace.

import type { Socket } from 'socket.io';
import { updateAbortSignal } from '../../hooks/request/abort-signal';
import { useNative, type RequestDetails, type RequestSettings } from '../../hooks/request/current';
import { fixedView } from '../../hooks/request/fixed';
import { toDetails } from '../../hooks/request/url';
import { warnAtCaller } from '../../src/rules/warnings';
import { isWithin, runWithin, storage, type Frame } from '../../src/shared/frames';
import { runUnobserved } from '../../src/shared/process-state';
import { wrapMethod } from '../../src/util/methods';
import {
  attach,
  Lifecycle,
  lifecycleOf,
  recordError,
  type ResponseEnd,
} from '../lifecycle/lifecycle';
import { checkFramework, middlewareSettings, type AdapterOptions } from '../lifecycle/options';
import { bindAcks, emitIn, watchEvents } from './events';
import { guarded, restartsGuarded } from './middleware';

const LOST_EARLY =
  "A middleware of socket.io lost the context of a namespace's first socket, so later ones may have " +
  "used another's hooks. Make io.use(hooksMiddleware()) the first middleware.";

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
  function hooks(socket: Socket, next: () => void): void {
    checkFramework('socket.io 4.8', socket, '_cleanup');
    watchNamespace(socket.nsp, settings);
    if (restartsGuarded(socket, hooks)) return;
    const known = lifecycleOf(socket);
    known?.mount(undefined, settings);
    (known ?? open(socket, settings)).run(next);
  }
  guarded.add(hooks as never);
  return hooks;
}

/** socket.io's own socket for the current connection or event. */
export function useSocket<AppSocket extends Socket = Socket>(): AppSocket {
  return useNative('socket.io', 'useSocket', 'hooksMiddleware()');
}

function watchNamespace(namespace: object, settings: RequestSettings): void {
  if (namespaces.has(namespace)) return;
  namespaces.add(namespace);
  wrapMethod(namespace, 'emitReserved', (args, call) => {
    const [event, socket] = args as [string, Socket];
    if (event !== 'connect' && event !== 'connection') return call();
    // A socket whose state was recovered has skipped the middleware.
    return emitIn(lifecycleOf(socket) ?? open(socket, settings), namespace, event, call);
  });
}

function open(socket: Socket, settings: RequestSettings): Lifecycle {
  const { headers, url = '/', address } = socket.handshake;
  const details = (): RequestDetails => toDetails('GET', url, address);
  const lifecycle = new Lifecycle(fixedView('socket.io', socket, { headers, details }), settings);
  const leaving = new AbortController();
  attach(socket, lifecycle);
  lifecycle.run(() => runUnobserved(() => updateAbortSignal(leaving.signal)));

  // While a middleware is at work, socket.io does not notice that the client has left.
  const onClose = (): void => end('abandoned');
  const end = (how: ResponseEnd): void => {
    socket.conn.off('close', onClose);
    lifecycle.run(() => leaving.abort());
    lifecycle.responseEnded(how);
  };
  socket.conn.once('close', onClose);
  // With the overrides that its middleware has put around `next`.
  let home: Frame = lifecycle.context;
  wrapMethod(socket, '_onconnect', (_, call) => {
    socket.conn.off('close', onClose);
    if (!isWithin(storage.getStore(), lifecycle.context))
      warnAtCaller('useSocket', 'HOOK_NO_CONTEXT', LOST_EARLY, open);
    home = lifecycle.run(() => storage.getStore()!);
    return call();
  });

  wrapMethod(socket, 'emitReserved', (args, call) =>
    runWithin(home, () => emitIn(lifecycle, socket, args[0], call)),
  );
  wrapMethod(socket, '_error', ([error], call) => {
    recordError(lifecycle, error);
    return call();
  });
  // It is called once, after a refusal or a disconnection.
  wrapMethod(socket, '_cleanup', (_, call) => {
    end('sent');
    lifecycle.handlerEnded();
    return call();
  });
  watchEvents(socket, lifecycle, () => home);
  bindAcks(socket);
  return lifecycle;
}
