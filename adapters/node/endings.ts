// The endings of a Node response that its own events do not tell.

import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest, ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { bindArguments } from '../../src/binding/bind';
import { wrapMethod } from '../../src/util/methods';
import { nextTurn } from '../../src/util/timers';
import type { Lifecycle } from '../lifecycle/lifecycle';
import { holdForTurn, holdUntil } from '../lifecycle/steps';

export function streamOf(req: IncomingMessage): ServerHttp2Stream | undefined {
  return req.httpVersionMajor === 2 ? (req as unknown as Http2ServerRequest).stream : undefined;
}

/** A WebSocket server answers on the socket itself, and `res` hears only of its close. */
export function watchUpgrade(
  req: IncomingMessage,
  { socket }: ServerResponse,
): (() => boolean) | undefined {
  if (!req.headers.upgrade || !socket) return undefined;
  const before = socket.bytesWritten;
  return () => before === undefined || socket.bytesWritten > before;
}

/** Looks out for the signs that the handler of an abandoned response has finished. */
export function watchAbandoned(
  lifecycle: Lifecycle,
  res: ServerResponse,
  piped: Readable | undefined,
): void {
  const ended = (): void => lifecycle.handlerEnded();
  // Not `writableEnded`, which HTTP/2 sets when the client leaves.
  if (res.finished || (res.errored && !piped)) ended();
  // Compression may have taken the handler's end() already, and pass it on later.
  res.once('prefinish', ended);
  wrapMethod(res, 'end', (_, call) => {
    ended();
    return call();
  });

  // More events follow in this turn, and a stream that they destroy may have a query to finish.
  const stopped = nextTurn().then(async () => {
    if (!piped?.destroyed) return;
    if (piped.closed === false) await new Promise((resolve) => piped.once('close', resolve));
    ended();
  });
  holdUntil(lifecycle, stopped);
}

/** `res` reports only the close of an HTTP/2 stream, which an unread body can put off for good. */
export function watchStream(lifecycle: Lifecycle, req: IncomingMessage, onEnd: () => void): void {
  const stream = streamOf(req);
  if (!stream) return;
  if (stream.destroyed) {
    holdForTurn(lifecycle);
    return onEnd();
  }
  holdUntil(lifecycle, new Promise((resolve) => stream.once('close', resolve)));
  stream.once('aborted', onEnd).once('close', onEnd);
  // For HEAD, the stream's writing side is finished from the start.
  if (req.method !== 'HEAD') stream.once('finish', onEnd);
}

const queues = new WeakMap<Socket, Set<() => void>>();

/** A pipelined response waits for the socket, and until then is not told if the client leaves. */
export function watchQueued(
  { context }: Lifecycle,
  socket: Socket,
  res: ServerResponse,
  onAbandoned: () => void,
): void {
  // The socket of node-mock-http 1, on which Nuxt calls itself, has no events and no queue.
  if (!socket?.prependOnceListener) return;
  const queue = queues.get(socket) ?? new Set();
  if (!queues.has(socket)) {
    queues.set(socket, queue);
    // First, since Node 24 destroys these responses with an error of its own.
    socket.prependOnceListener('close', callAll.bind(undefined, queue));
  }
  queue.add(onAbandoned);
  res.once('socket', () => queue.delete(onAbandoned));

  // What it writes is flushed by the response before it, in that one's context.
  for (const name of ['write', 'end']) {
    wrapMethod(res, name, (args, call) => call(bindArguments(context, args)));
  }
}

// Not a closure, which would keep the socket's first queued request alive with the socket.
function callAll(queue: Set<() => void>): void {
  for (const onAbandoned of queue) onAbandoned();
}
