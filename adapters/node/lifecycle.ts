// The path that every Node request takes. Its functions are shared by all requests, and a rare
// ending sets up its own machinery, in endings.ts, when it is met.

import type { EventEmitter } from 'node:events';
import type { IncomingMessage, ServerResponse } from 'node:http';
import type { Socket } from 'node:net';
import type { Readable } from 'node:stream';
import type { RequestSettings, RequestView } from '../../hooks/request/current';
import { runAsIfOpen } from '../../src/rules/loss';
import { runDetached, storage, type Context } from '../../src/shared/frames';
import { Lifecycle, LIFECYCLE, recordError } from '../lifecycle/lifecycle';
import { holdForTurn, responseEndOf } from '../lifecycle/steps';
import { streamOf, watchAbandoned, watchQueued, watchStream, watchUpgrade } from './endings';
import { keepOverrides } from './overrides';

type Event = [name: string, ...args: unknown[]];
type Emit = (...args: unknown[]) => boolean;
type Pinned<Emitter> = Emitter & { [LIFECYCLE]: NodeLifecycle };

/**
 * Runs the listeners of `req` and `res` in the request's context, and hears from `res` how it ends.
 * Node emits their events from the socket, in no context or in that of an earlier request on it.
 * It adds no listener, so that the application's counts of those stay as they were.
 */
export class NodeLifecycle extends Lifecycle {
  declare readonly req: IncomingMessage;
  declare readonly res: ServerResponse;
  declare readonly socket: Socket | undefined;
  declare readonly emitRequest: Emit;
  declare readonly emitResponse: Emit;
  /** Whether Node's own listener was the only one of 'finish' at the start. */
  declare readonly wasUnwatched: boolean;
  /** Whether Node's own listener, added at 'finish', was then the only one of the request's 'end'. */
  declare isEndUnwatched: boolean;
  declare piped?: Readable;
  declare private keepsOverrides?: boolean;
  declare private wasUpgraded?: (() => boolean) | undefined;

  constructor(
    view: RequestView,
    settings: RequestSettings,
    req: IncomingMessage,
    res: ServerResponse,
  ) {
    super(view, settings);
    this.req = req;
    this.res = res;
    this.socket = req.socket;
    this.emitRequest = req.emit as Emit;
    this.emitResponse = res.emit as Emit;
    this.wasUnwatched = res.listenerCount('finish') === 1;
    this.isEndUnwatched = false;
    (req as Pinned<IncomingMessage>)[LIFECYCLE] = this;
    (res as Pinned<ServerResponse>)[LIFECYCLE] = this;
    req.emit = emitRequest;
    res.emit = emitResponse;

    if ((req as { upgrade?: boolean }).upgrade !== false) this.wasUpgraded = watchUpgrade(req, res);
    // The endings that `res` does not report.
    if (req.httpVersionMajor === 2) {
      watchStream(this, req, () => this.ended(true));
    } else if ((res.finished && res.writableFinished) || this.socket?.destroyed) {
      holdForTurn(this);
      this.ended(res.writableFinished);
    } else if (res.socket === null) {
      watchQueued(this, req.socket, res, () => this.ended(false));
    }
  }

  /** Called by `withHook`, before the request's code runs under an override. */
  onOverride(): void {
    if (this.keepsOverrides) return;
    this.keepsOverrides = true;
    keepOverrides(this.context, this.req);
    keepOverrides(this.context, this.res);
  }

  ended(hasFinished: boolean): void {
    if (responseEndOf(this)) return;
    const { res, piped } = this;
    // node-mock-http 1 sets `headersSent` only in `writeHead`.
    if (res.headersSent || (hasFinished && !streamOf(this.req))) {
      this.statusCode = res.statusCode;
    } else if (this.wasUpgraded?.()) {
      this.statusCode = 101;
      // The WebSocket's own 'close' follows.
      holdForTurn(this);
      return this.responseEnded('sent');
    }
    // HTTP/2 emits 'finish' however the stream ends, and HTTP/1 may after a failed write.
    const stream = streamOf(this.req);
    if (stream ? !stream.aborted && !stream.rstCode : hasFinished && !this.socket?.destroyed)
      return this.responseEnded('sent');

    // A body that fails ends the connection too, but that is no client's leaving.
    const error = piped?.errored ?? res.errored;
    if (error) recordError(this, error);
    this.responseEnded('abandoned');
    watchAbandoned(this, res, piped);
  }
}

/** Adds the members that the lifecycle will set, while that is cheap. */
export function reserveMembers(emitter: object): void {
  const pinned = emitter as Partial<Pinned<EventEmitter>>;
  const { emit } = pinned;
  pinned[LIFECYCLE] = undefined;
  pinned.emit = emit;
}

// Most events have no listener, and since Node 24 to enter a context copies a Map twice.

function emitRequest(this: Pinned<IncomingMessage>, ...args: Event): boolean {
  const { context, emitRequest: emit, isEndUnwatched } = this[LIFECYCLE];
  const nodesOwn = isEndUnwatched && args[0] === 'end' ? 1 : 0;
  if (this.listenerCount(args[0]) === nodesOwn) return emit.apply(this, args);
  return emitIn(context, this, emit, ...args);
}

function emitResponse(this: Pinned<ServerResponse>, ...args: Event): boolean {
  const lifecycle = this[LIFECYCLE];
  const event = args[0];
  if (event === 'finish') return emitFinish(lifecycle, this, ...args);
  if (event === 'pipe') lifecycle.piped = args[1] as Readable;
  // node-mock-http 1 emits 'close' before 'finish'.
  else if (event === 'close' && !responseEndOf(lifecycle))
    lifecycle.ended(this.writableFinished && !lifecycle.socket?.destroyed);
  if (this.listenerCount(event) === 0) return lifecycle.emitResponse.apply(this, args);
  return emitIn(lifecycle.context, this, lifecycle.emitResponse, ...args);
}

/**
 * Node's own listener starts the keep-alive timer, which must not hold the context while the socket
 * idles. If it is the only one, that is cheap to avoid. Otherwise the timer is made anew.
 */
function emitFinish(lifecycle: NodeLifecycle, res: ServerResponse, ...args: Event): boolean {
  const { context, emitResponse: emit, req, socket } = lifecycle;
  lifecycle.ended(true);
  if (lifecycle.wasUnwatched && res.listenerCount('finish') === 1) {
    const before = req.listenerCount('end');
    const wasHeard = emitIn(undefined, res, emit, ...args);
    lifecycle.isEndUnwatched = before === 0 && req.listenerCount('end') === 1 && !streamOf(req);
    return wasHeard;
  }
  const wasHeard = emitIn(context, res, emit, ...args);
  if (socket?.timeout) runDetached(() => socket.setTimeout(socket.timeout!));
  return wasHeard;
}

function emitIn(
  context: Context | undefined,
  emitter: object,
  emit: Emit,
  ...args: Event
): boolean {
  // The rest of a body, and the end of `req`, may come after the response.
  if (context?.closed) return runAsIfOpen(context, emit.bind(emitter, ...args));
  if (storage.getStore() === context) return emit.apply(emitter, args);
  return storage.run(context, Reflect.apply, emit, emitter, args) as boolean;
}
