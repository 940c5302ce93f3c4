import { channel, subscribe, unsubscribe } from 'node:diagnostics_channel';
import { newFrame, storage, type Frame } from './frames';
import { singleton } from './singleton';

// Node publishes on these just before it hands a request to the application. The second exists
// from Node 22.17.
const STARTS = ['http.server.request.start', 'http2.server.stream.start'];
const HANDOVER = 'hookscope.unseen';

interface Start {
  request?: {
    method: string;
    emit: (...args: unknown[]) => boolean;
    listenerCount(event: unknown): number;
  };
}

const unseen = newFrame('unseen');

/** Puts the code of every request under a mark, which an adapter's context then replaces. */
export function markUnseenRequests(): void {
  singleton('unseen', () => {
    // A test runner loads the package anew for each file, and a subscriber would keep all in memory.
    // Workers refuse to publish while they load, and there `hasSubscribers` is a method.
    if (channel(HANDOVER).hasSubscribers === true) channel(HANDOVER).publish({});
    subscribe(HANDOVER, stop);
    for (const name of STARTS) subscribe(name, mark);
  });
}

function stop(): void {
  unsubscribe(HANDOVER, stop);
  for (const name of STARTS) unsubscribe(name, mark);
}

function mark(message: unknown): void {
  const found = storage.getStore();
  if (found?.kind === 'unseen') return;
  const frame = found ? newFrame('unseen', found) : unseen;
  // The one use of `enterWith`. The mark holds no state, so it has nothing to leak.
  storage.enterWith(frame);

  const { request } = message as Start;
  if (request && request.method !== 'GET') markEvents(request, found, frame);
}

/** From Node 24, the parts of a body that come late do not keep the mark. */
function markEvents(
  request: NonNullable<Start['request']>,
  unmarked: Frame | undefined,
  frame: Frame,
): void {
  const { emit } = request;
  const markedEmit = (...args: unknown[]): boolean => {
    if (storage.getStore() !== unmarked || request.listenerCount(args[0]) === 0)
      return emit.apply(request, args);
    return storage.run(frame, Reflect.apply, emit, request, args);
  };
  request.emit = markedEmit;
}
