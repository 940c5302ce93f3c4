import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest, ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { setImmediate } from 'node:timers';
import { bindFunction } from '../../src/bind';
import type { Lifecycle } from '../lifecycle/lifecycle';

// The ways in which a Node response ends, beyond a plain 'finish'.

function streamOf(req: IncomingMessage): ServerHttp2Stream | undefined {
  return req.httpVersionMajor === 2 ? (req as unknown as Http2ServerRequest).stream : undefined;
}

/** HTTP/2 emits 'finish' however the stream ends, and HTTP/1 may after a failed write. */
export function isComplete(req: IncomingMessage, socket: Socket, finished: boolean): boolean {
  const stream = streamOf(req);
  return stream ? !stream.aborted && !stream.rstCode : finished && !socket?.destroyed;
}

export function endResponse(
  lifecycle: Lifecycle,
  res: ServerResponse,
  complete: boolean,
  piped?: Readable,
): void {
  if (lifecycle.outcome) return;
  lifecycle.conclude(complete ? 'sent' : 'abandoned');
  if (complete) return;
  awaitHandler(lifecycle, res, piped);
  reviewLater(lifecycle);
}

/** Looks out for the endings that `res` does not report. */
export function watchConnection(
  lifecycle: Lifecycle,
  req: IncomingMessage,
  res: ServerResponse,
): void {
  const stream = streamOf(req);
  if (stream) {
    watchStream(lifecycle, req, res, stream);
  } else if ((res.finished && res.writableFinished) || req.socket?.destroyed) {
    // It ended before the adapter ran.
    endResponse(lifecycle, res, res.writableFinished);
    reviewLater(lifecycle);
  } else if (res.socket === null) {
    watchQueued(lifecycle, req.socket, res);
  }
}

/** Later, so that the listeners of the events that follow still find the context open. */
function reviewLater(lifecycle: Lifecycle): void {
  setImmediate(() => lifecycle.review());
}

/** Looks out for the signs that the handler of an abandoned response has finished. */
function awaitHandler(
  lifecycle: Lifecycle,
  res: ServerResponse,
  piped: Readable | undefined,
): void {
  const ended = (): void => lifecycle.handlerEnded();
  // Not `writableEnded`, which HTTP/2 sets when the client leaves.
  if (res.finished) ended();
  // Compression may have taken the handler's end() already, and pass it on later.
  res.once('prefinish', ended);
  const { end } = res;
  res.end = (...args: unknown[]) => {
    ended();
    return Reflect.apply(end, res, args) as ServerResponse;
  };

  // A stream that is being destroyed for the response may have a query to finish first.
  if (!piped) return;
  const stopped = new Promise((resolve) => setImmediate(resolve)).then(async () => {
    if (!piped.destroyed) return;
    if (piped.closed === false) await new Promise((resolve) => piped.once('close', resolve));
    ended();
  });
  void lifecycle.hold(stopped);
}

/** `res` reports only the close of an HTTP/2 stream, which an unread body can put off for good. */
function watchStream(
  lifecycle: Lifecycle,
  req: IncomingMessage,
  res: ServerResponse,
  stream: ServerHttp2Stream,
): void {
  const onEnd = (): void => {
    endResponse(lifecycle, res, isComplete(req, req.socket, true));
    reviewLater(lifecycle);
  };
  if (stream.destroyed) return onEnd();
  void lifecycle.hold(new Promise((resolve) => stream.once('close', resolve)));
  stream.once('aborted', onEnd).once('close', onEnd);
  // For HEAD, the stream's writing side is finished from the start.
  if (req.method !== 'HEAD') stream.once('finish', onEnd);
}

const queues = new WeakMap<Socket, Set<() => void>>();

/** A pipelined response waits for the socket, and until then is not told if the client leaves. */
function watchQueued(lifecycle: Lifecycle, socket: Socket, res: ServerResponse): void {
  const queue = queues.get(socket) ?? new Set();
  if (!queues.has(socket)) {
    queues.set(socket, queue);
    socket.once('close', callAll.bind(undefined, queue));
  }
  const abandon = (): void => endResponse(lifecycle, res, false);
  queue.add(abandon);
  res.once('socket', () => queue.delete(abandon));

  // What it writes meanwhile is flushed by the response before it, in that one's context.
  for (const name of ['write', 'end'] as const) {
    const method = res[name];
    const withBoundCallback = (...args: unknown[]): never => {
      const bound = args.map((arg) =>
        typeof arg === 'function' ? bindFunction(lifecycle.context, arg as () => void) : arg,
      );
      return Reflect.apply(method, res, bound) as never;
    };
    res[name] = withBoundCallback;
  }
}

// Not a closure, which would keep the socket's first queued request alive with the socket.
function callAll(callbacks: Set<() => void>): void {
  for (const callback of callbacks) callback();
}
