import { channel, subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { EventEmitter } from 'node:events';
import type { IncomingMessage } from 'node:http';
import { newFrame, storage, type Frame } from '../../src/shared/frames';
import { singleton } from '../../src/shared/singleton';
import { wrapMethod } from '../../src/util/methods';

// Node publishes on the first two just before it hands a request to the application. The second
// exists from Node 22.17.
const SUBSCRIBERS = Object.entries({
  'http.server.request.start': markRequest,
  'http2.server.stream.start': markRequest,
  'net.server.socket': markUpgrades,
});
const HANDOVER = 'hookscope.unseen';

type Emit = (...args: unknown[]) => boolean;

const unseen = newFrame('unseen');
const watched = new WeakSet<EventEmitter>();

/** For a server: what to do with each of its requests before the application gets it. */
export const preparations = new WeakMap<object, (request: object, response: object) => void>();

/** Puts the code of every request under a mark, which an adapter's context then replaces. */
export function markUnseenRequests(): void {
  singleton('unseen', () => {
    // A test runner loads the package anew for each file, and a subscriber would keep all in memory.
    // Workers refuse to publish while they load, and there `hasSubscribers` is a method.
    if (channel(HANDOVER).hasSubscribers === true) channel(HANDOVER).publish({});
    subscribe(HANDOVER, stop);
    for (const [name, subscriber] of SUBSCRIBERS) subscribe(name, subscriber);
  });
}

function stop(): void {
  unsubscribe(HANDOVER, stop);
  for (const [name, subscriber] of SUBSCRIBERS) unsubscribe(name, subscriber);
}

function markOn(found: Frame | undefined): Frame {
  return found?.kind === 'unseen' ? found : found ? newFrame('unseen', found) : unseen;
}

function markRequest(message: unknown): void {
  const { server, request, response } = message as Record<'server' | 'response', object> & {
    request?: IncomingMessage;
  };
  if (request) preparations.get(server)?.(request, response);
  const found = storage.getStore();
  if (found?.kind === 'unseen') return;
  const mark = markOn(found);
  // The one use of `enterWith`. The mark holds no state, so it has nothing to leak.
  storage.enterWith(mark);

  // From Node 24, the parts of a body that come late do not keep the mark.
  if (request && request.method !== 'GET') markEvents(request, mark);
}

/** Node announces no upgrade, so a server that takes them is watched from its first connection. */
function markUpgrades(message: unknown): void {
  const { server } = (message as { socket: { server?: EventEmitter } }).socket;
  if (!server?.listenerCount?.('upgrade') || watched.has(server)) return;
  watched.add(server);
  wrapMethod(server, 'emit', (args, emit) => {
    const socket = args[2] as EventEmitter | undefined;
    if (args[0] !== 'upgrade' || !socket?.emit) return emit();
    const mark = markOn(storage.getStore());
    markEvents(socket, mark);
    return storage.run(mark, emit);
  });
}

/** Marks the events that come from the connection, and not those that code in a context causes. */
function markEvents(emitter: EventEmitter, mark: Frame): void {
  const emit = emitter.emit as Emit;
  const markedEmit = (...args: unknown[]): boolean => {
    if (storage.getStore() !== mark.parent || emitter.listenerCount(args[0] as string) === 0)
      return emit.apply(emitter, args);
    return storage.run(mark, Reflect.apply, emit, emitter, args);
  };
  // Not `wrapMethod`, which would cost every request with a body.
  emitter.emit = markedEmit;
}
