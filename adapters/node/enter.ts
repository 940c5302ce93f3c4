import type { EventEmitter } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Readable } from 'node:stream';
import type { RequestSettings } from '../../hooks/request/current';
import { runDetached, storage, type Context } from '../../src/frames';
import { endResponse, isComplete, watchConnection } from './endings';
import type { NodeView } from './view';
import { attach, lifecycleOf, Lifecycle } from '../lifecycle/lifecycle';

type Emit = EventEmitter['emit'];

/** The lifecycle of a Node request: the one that it has, else a new one. */
export function enterNodeRequest(view: NodeView, settings: RequestSettings): Lifecycle {
  const { req, res } = view;
  let lifecycle = lifecycleOf(req);
  if (lifecycle) lifecycle.mount(view.framework === 'Node' ? undefined : view, settings);
  else watchNodeRequest((lifecycle = new Lifecycle(view, settings)), req, res);
  if (settings.echoId) echoId(lifecycle, res);
  return lifecycle;
}

/**
 * Pins the events of `req` and `res` to the request's context, and reports how the response ends.
 * Node emits them from the socket, in no context or in that of an earlier request on it.
 */
export function watchNodeRequest(
  lifecycle: Lifecycle,
  req: IncomingMessage,
  res: ServerResponse,
): void {
  const { context } = lifecycle;
  const { socket, emit: emitRequest } = req;
  const { emit: emitResponse } = res;
  const earlierListeners = res.listenerCount('finish');
  let piped: Readable | undefined;

  // Node's own listener starts the keep-alive timer, which must not hold the context while the
  // socket idles. If it is the only one, that is cheap to avoid. Otherwise the timer is made anew.
  const emitFinish = (args: unknown[]): boolean => {
    const nodeAlone = earlierListeners === 1 && res.listenerCount('finish') === 1;
    const heard = emitIn(nodeAlone ? undefined : context, res, emitResponse, args);
    if (!nodeAlone && socket?.timeout) runDetached(() => socket.setTimeout(socket.timeout!));
    return heard;
  };

  const requestEmit = (...args: unknown[]): boolean => emitIn(context, req, emitRequest, args);
  const responseEmit = (...args: unknown[]): boolean => {
    const event = args[0];
    if (event === 'pipe') piped = args[1] as Readable;
    if (event !== 'finish' && event !== 'close') return emitIn(context, res, emitResponse, args);

    const finished = event === 'finish';
    if (!lifecycle.outcome) endResponse(lifecycle, res, isComplete(req, socket, finished), piped);
    const heard = finished ? emitFinish(args) : emitIn(context, res, emitResponse, args);
    if (lifecycle.outcome !== 'sent') return heard;
    // The listeners of the 'close' that Node has just queued should find the context open too.
    if (finished && res.listenerCount('close') > 0) lifecycle.reviewSoon();
    else lifecycle.review();
    return heard;
  };

  // Named first: V8 puts a function that is written straight into a property in its old generation,
  // where it keeps the whole request alive until a full collection.
  req.emit = requestEmit;
  res.emit = responseEmit;
  attach(req, lifecycle);
  watchConnection(lifecycle, req, res);
}

function emitIn(
  context: Context | undefined,
  emitter: EventEmitter,
  emit: Emit,
  args: unknown[],
): boolean {
  // Most events have no listener, and since Node 24 to enter a context costs an allocation.
  if (emitter.listenerCount(args[0] as string) === 0) return Reflect.apply(emit, emitter, args);
  return storage.run(context, Reflect.apply, emit, emitter, args) as boolean;
}

/** Sets the header last of all: the id may be updated, and Koa clears the headers on an error. */
function echoId(lifecycle: Lifecycle, res: ServerResponse): void {
  // A faulty `generate` fails here, where the framework can answer for it.
  lifecycle.echo();
  const { writeHead } = res;
  const echoing = (...args: unknown[]): ServerResponse => {
    if (lifecycle.settings.echoId && !res.headersSent) res.setHeader(...lifecycle.echo());
    return Reflect.apply(writeHead, res, args) as ServerResponse;
  };
  res.writeHead = echoing;
}
