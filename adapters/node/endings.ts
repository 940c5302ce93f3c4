import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest, ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { setImmediate } from 'node:timers';
import { bindFunction } from '../../src/bind';
import type { RequestLife } from '../lifecycle/lifecycle';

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
  life: RequestLife,
  res: ServerResponse,
  complete: boolean,
  piped?: Readable,
): void {
  if (life.outcome) return;
  life.conclude(complete ? 'sent' : 'abandoned');
  if (complete) return;
  awaitHandler(life, res, piped);
  reviewLater(life);
}

/** Looks out for the endings that `res` does not report. */
export function watchConnection(
  life: RequestLife,
  req: IncomingMessage,
  res: ServerResponse,
): void {
  const stream = streamOf(req);
  if (stream) {
    watchStream(life, req, res, stream);
  } else if ((res.finished && res.writableFinished) || req.socket?.destroyed) {
    // It ended before the adapter ran.
    endResponse(life, res, res.writableFinished);
    reviewLater(life);
  } else if (res.socket === null) {
    watchQueued(life, req.socket, res);
  }
}

/** Later, so that the listeners of the events that follow still find the context open. */
function reviewLater(life: RequestLife): void {
  setImmediate(() => life.review());
}

/** Looks out for the signs that the handler of an abandoned response has finished. */
function awaitHandler(life: RequestLife, res: ServerResponse, piped: Readable | undefined): void {
  const ended = (): void => life.handlerEnded();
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
  void life.hold(stopped);
}

/** `res` reports only the close of an HTTP/2 stream, which an unread body can put off for good. */
function watchStream(
  life: RequestLife,
  req: IncomingMessage,
  res: ServerResponse,
  stream: ServerHttp2Stream,
): void {
  const onEnd = (): void => {
    endResponse(life, res, isComplete(req, req.socket, true));
    reviewLater(life);
  };
  if (stream.destroyed) return onEnd();
  void life.hold(new Promise((resolve) => stream.once('close', resolve)));
  stream.once('aborted', onEnd).once('close', onEnd);
  // For HEAD, the stream's writing side is finished from the start.
  if (req.method !== 'HEAD') stream.once('finish', onEnd);
}

const queues = new WeakMap<Socket, Set<() => void>>();

/** A pipelined response waits for the socket, and until then is not told if the client leaves. */
function watchQueued(life: RequestLife, socket: Socket, res: ServerResponse): void {
  const queue = queues.get(socket) ?? new Set();
  if (!queues.has(socket)) {
    queues.set(socket, queue);
    socket.once('close', callAll.bind(undefined, queue));
  }
  const abandon = (): void => endResponse(life, res, false);
  queue.add(abandon);
  res.once('socket', () => queue.delete(abandon));

  // What it writes meanwhile is flushed by the response before it, in that one's context.
  for (const name of ['write', 'end'] as const) {
    const method = res[name];
    const withBoundCallback = (...args: unknown[]): never => {
      const bound = args.map((arg) =>
        typeof arg === 'function' ? bindFunction(life.context, arg as () => void) : arg,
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
