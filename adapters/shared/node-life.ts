import type { EventEmitter } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Http2ServerRequest, ServerHttp2Stream } from 'node:http2';
import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import { setImmediate } from 'node:timers';
import type { RequestSettings } from '../../hooks/request-source';
import { bindFunction } from '../../src/bind';
import { runDetached, storage } from '../../src/frames';
import type { NodeView } from './node-view';
import { attach, lifeOf, RequestLife } from './request-life';

/** The life of a Node request: the one that it has, else a new one. */
export function enterNodeRequest(view: NodeView, settings: RequestSettings): RequestLife {
  const { req, res } = view;
  let life = lifeOf(req);
  if (life) life.mount(view.framework === 'Node' ? undefined : view, settings);
  else watchNodeRequest((life = new RequestLife(view, settings)), req, res);
  if (settings.echoId) echoId(life, res);
  return life;
}

/**
 * Pins the events of `req` and `res` to the request's context, and reports how the response ends.
 * Node emits them from the socket, in no context or in that of an earlier request on it.
 */
export function watchNodeRequest(
  life: RequestLife,
  req: IncomingMessage,
  res: ServerResponse,
): void {
  const { context } = life;
  const { socket, emit: emitRequest } = req;
  const { emit: emitResponse } = res;
  const stream = req.httpVersionMajor === 2 ? (req as unknown as Http2ServerRequest).stream : null;
  let piped: Readable | undefined;

  const end = (complete: boolean): void => {
    if (life.outcome) return;
    life.conclude(complete ? 'sent' : 'abandoned');
    if (complete) return;
    awaitHandler(life, res, piped);
    // Later, so that the listeners of the events that follow still find the context open.
    setImmediate(review, life);
  };

  const emit = (emitter: EventEmitter, original: EventEmitter['emit'], args: unknown[]): boolean =>
    storage.run(context, Reflect.apply, original, emitter, args) as boolean;

  attach(req, life);
  req.emit = (...args: unknown[]) => emit(req, emitRequest, args);
  res.emit = (...args: unknown[]) => {
    const [event] = args;
    if (event === 'pipe') piped = args[1] as Readable;
    if (event !== 'finish' && event !== 'close') return emit(res, emitResponse, args);

    // HTTP/2 emits 'finish' however the stream ends, and HTTP/1 may after a failed write.
    end(stream ? isComplete(stream) : event === 'finish' && !socket?.destroyed);
    const heard = emit(res, emitResponse, args);
    if (event === 'finish' && !stream) detachKeepAlive(socket);
    // Queued now, this follows the 'close' that Node has just queued.
    if (life.outcome === 'sent') process.nextTick(review, life);
    return heard;
  };

  if (stream) {
    watchStream(life, stream, req.method === 'HEAD', () => end(isComplete(stream)));
  } else if (res.writableFinished || socket?.destroyed) {
    end(res.writableFinished);
  } else if (res.socket === null) {
    watchQueued(life, socket, res, () => end(false));
  }
  if (life.outcome) setImmediate(review, life);
}

function review(life: RequestLife): void {
  life.review();
}

function isComplete(stream: ServerHttp2Stream): boolean {
  return !stream.aborted && !stream.rstCode;
}

/** `res` reports only the close of an HTTP/2 stream, which an unread body can put off for good. */
function watchStream(
  life: RequestLife,
  stream: ServerHttp2Stream,
  isHead: boolean,
  end: () => void,
): void {
  if (stream.destroyed) return end();
  const onEnd = (): void => {
    end();
    setImmediate(review, life);
  };
  void life.hold(new Promise((resolve) => stream.once('close', resolve)));
  stream.once('aborted', onEnd).once('close', onEnd);
  // For HEAD, the stream's writing side is finished from the start.
  if (!isHead) stream.once('finish', onEnd);
}

/** Node's keep-alive timer starts in 'finish', and would hold the context while the socket idles. */
function detachKeepAlive(socket: Socket | undefined): void {
  if (socket?.timeout) runDetached(() => socket.setTimeout(socket.timeout!));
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

const queues = new WeakMap<Socket, Set<() => void>>();

/** A pipelined response waits for the socket, and until then is not told if the client leaves. */
function watchQueued(
  life: RequestLife,
  socket: Socket,
  res: ServerResponse,
  abandon: () => void,
): void {
  const queue = queues.get(socket) ?? new Set();
  if (!queues.has(socket)) {
    queues.set(socket, queue);
    socket.once('close', callAll.bind(undefined, queue));
  }
  queue.add(abandon);
  res.once('socket', () => queue.delete(abandon));

  // What it writes meanwhile is flushed by the response before it, in that one's context.
  const { write } = res;
  res.write = (...args: unknown[]) => {
    const bound = args.map((arg) =>
      typeof arg === 'function' ? bindFunction(life.context, arg as () => void) : arg,
    );
    return Reflect.apply(write, res, bound) as boolean;
  };
}

// Not a closure, which would keep the socket's first queued request alive with the socket.
function callAll(callbacks: Set<() => void>): void {
  for (const callback of callbacks) callback();
}

/** Sets the header last of all: the id may be updated, and Koa clears the headers on an error. */
function echoId(life: RequestLife, res: ServerResponse): void {
  // A faulty `generate` fails here, where the framework can answer for it.
  life.echo();
  const { writeHead } = res;
  res.writeHead = (...args: unknown[]) => {
    if (life.settings.echoId && !res.headersSent) res.setHeader(...life.echo());
    return Reflect.apply(writeHead, res, args) as ServerResponse;
  };
}
