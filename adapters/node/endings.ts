// The one place that reports what Node did with a response. The lifecycle decides what follows.

import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest, ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { nextTurn } from '../../src/util/timers';
import { attach, type Lifecycle } from '../lifecycle/lifecycle';
import { recordError } from '../lifecycle/steps';
import { keepOverrides } from './overrides';
import { pinEvents, pinWriteCallbacks } from './lifecycle';

type Ended = (finished: boolean) => void;

/** Ties a Node request to a new lifecycle, and tells that how the response ends. */
export function watchNodeRequest(
  lifecycle: Lifecycle,
  req: IncomingMessage,
  res: ServerResponse,
): void {
  const { socket } = req;
  const stream =
    req.httpVersionMajor === 2 ? (req as unknown as Http2ServerRequest).stream : undefined;
  const wasUpgraded =
    (req as { upgrade?: boolean }).upgrade === false ? undefined : watchUpgrade(req, res);
  let piped: Readable | undefined;

  const ended: Ended = (finished) => {
    if (lifecycle.outcome) return;
    // HTTP/2 emits 'finish' however the stream ends, and HTTP/1 may after a failed write.
    const sent = stream ? !stream.aborted && !stream.rstCode : finished && !socket?.destroyed;
    if (res.headersSent) lifecycle.statusCode = res.statusCode;
    else if (wasUpgraded?.()) return endUpgraded(lifecycle);
    // A body that fails ends the connection too, but that is no client's leaving.
    const error = !sent && (piped?.errored ?? res.errored);
    if (error) recordError(lifecycle, error);
    lifecycle.responseEnded(sent ? 'sent' : 'abandoned');
    if (!sent) watchHandler(lifecycle, res, piped);
  };

  attach(req, lifecycle);
  pinEvents(lifecycle.context, req, res, (event, argument) => {
    if (event === 'pipe') piped = argument as Readable;
    else if (event === 'finish' || event === 'close') ended(event === 'finish');
  });

  const onOverride = (): void => {
    lifecycle.onOverride = undefined;
    for (const emitter of [req, res]) keepOverrides(lifecycle.context, emitter);
  };
  lifecycle.onOverride = onOverride;

  // The endings that `res` does not report.
  if (stream) {
    watchStream(lifecycle, stream, req.method, ended);
  } else if ((res.finished && res.writableFinished) || socket?.destroyed) {
    // It ended before the adapter ran.
    void lifecycle.hold(nextTurn());
    ended(res.writableFinished);
  } else if (res.socket === null) {
    watchQueued(socket, res, ended);
    pinWriteCallbacks(lifecycle.context, res);
  }
}

/** A WebSocket server answers on the socket itself, and `res` hears only of its close. */
function watchUpgrade(
  req: IncomingMessage,
  { socket }: ServerResponse,
): (() => boolean) | undefined {
  if (!req.headers.upgrade || !socket) return undefined;
  const before = socket.bytesWritten;
  return () => before === undefined || socket.bytesWritten > before;
}

function endUpgraded(lifecycle: Lifecycle): void {
  lifecycle.statusCode = 101;
  // The WebSocket's own 'close' follows.
  void lifecycle.hold(nextTurn());
  lifecycle.responseEnded('sent');
}

/** Looks out for the signs that the handler of an abandoned response has finished. */
function watchHandler(
  lifecycle: Lifecycle,
  res: ServerResponse,
  piped: Readable | undefined,
): void {
  const ended = (): void => lifecycle.handlerEnded();
  // Not `writableEnded`, which HTTP/2 sets when the client leaves.
  if (res.finished || (res.errored && !piped)) ended();
  // Compression may have taken the handler's end() already, and pass it on later.
  res.once('prefinish', ended);
  const { end } = res;
  res.end = (...args: unknown[]) => {
    ended();
    return Reflect.apply(end, res, args) as ServerResponse;
  };

  // More events follow in this turn, and a stream that they destroy may have a query to finish.
  const stopped = nextTurn().then(async () => {
    if (!piped?.destroyed) return;
    if (piped.closed === false) await new Promise((resolve) => piped.once('close', resolve));
    ended();
  });
  void lifecycle.hold(stopped);
}

/** `res` reports only the close of an HTTP/2 stream, which an unread body can put off for good. */
function watchStream(
  lifecycle: Lifecycle,
  stream: ServerHttp2Stream,
  method: string | undefined,
  ended: Ended,
): void {
  const onEnd = (): void => ended(true);
  if (stream.destroyed) {
    void lifecycle.hold(nextTurn());
    return onEnd();
  }
  void lifecycle.hold(new Promise((resolve) => stream.once('close', resolve)));
  stream.once('aborted', onEnd).once('close', onEnd);
  // For HEAD, the stream's writing side is finished from the start.
  if (method !== 'HEAD') stream.once('finish', onEnd);
}

const queues = new WeakMap<Socket, Set<Ended>>();

/** A pipelined response waits for the socket, and until then is not told if the client leaves. */
function watchQueued(socket: Socket, res: ServerResponse, ended: Ended): void {
  const queue = queues.get(socket) ?? new Set();
  if (!queues.has(socket)) {
    queues.set(socket, queue);
    // First, since Node 24 destroys these responses with an error of its own.
    socket.prependOnceListener('close', abandonAll.bind(undefined, queue));
  }
  queue.add(ended);
  res.once('socket', () => queue.delete(ended));
}

// Not a closure, which would keep the socket's first queued request alive with the socket.
function abandonAll(queue: Set<Ended>): void {
  for (const ended of queue) ended(false);
}
