// How a streamed body is run in its request's context, and how its end becomes known.

import { finished } from 'node:stream';
import { storage } from '../../src/shared/frames';
import { wrapMethod } from '../../src/util/methods';
import { isPromise } from '../../src/util/promises';
import { nextTurn } from '../../src/util/timers';
import { DEFAULT_GRACE_MS, startGrace } from '../lifecycle/grace';
import { recordError, type Lifecycle } from '../lifecycle/lifecycle';
import {
  afterResponse,
  holdForTurn,
  holdUntil,
  holdUntilCalled,
  responseEndOf,
} from '../lifecycle/steps';
import type { Exchange } from './exchange';

// A `pull` that is under way when its stream is cancelled goes on where nothing can wait for it.
const LAST_PULL_MS = 1000;

/** The ways to read a web stream, a reader, an iterator or a Node stream. */
const READS = ['getReader', 'values', Symbol.asyncIterator, 'tee', 'pipeThrough', 'read', 'next'];
/** The ways to finish with one. */
const ENDS = ['pipeTo', 'cancel', 'return'];

/** Has whoever reads `body` do so in the request's context. The object stays the same one. */
export function pinBody(lifecycle: Lifecycle, body: unknown, isHead: boolean): void {
  if (typeof body !== 'object' || body === null || !(Symbol.asyncIterator in body)) return;
  pin(lifecycle, body);
  afterResponse(lifecycle, () => {
    // Frameworks drop the body of a HEAD, and leave its stream running.
    if (isHead && body instanceof ReadableStream && !body.locked) {
      const cancel = (): Promise<void> => ReadableStream.prototype.cancel.call(body);
      holdUntil(lifecycle, waitBriefly(lifecycle.run(cancel)));
    }
    if (responseEndOf(lifecycle) === 'sent') return;
    allowLastPull(lifecycle);
    // The server is about to cancel it.
    holdForTurn(lifecycle);
  });
}

function pin(lifecycle: Lifecycle, source: object): void {
  for (const name of [...READS, ...ENDS]) {
    if (typeof Reflect.get(source, name) !== 'function') continue;
    wrapMethod(source, name, (_, call) => {
      const result = lifecycle.run(call);
      if (ENDS.includes(name as string)) return lifecycle.hold(result);
      if (name !== 'read' && name !== 'next') {
        if (result !== source)
          for (const reader of [result].flat()) pin(lifecycle, reader as object);
      } else if (isPromise(result)) {
        // Not every server passes a stream's error on to Node's response.
        result.catch((error: unknown) => responseEndOf(lifecycle) ?? recordError(lifecycle, error));
      }
      return result;
    });
  }
}

/** The body of a clone is cancelled only when the original's is, which for a cached one is never. */
function waitBriefly(cancelled: Promise<void>): Promise<void> {
  return new Promise((resolve) => {
    cancelled.finally(startGrace(LAST_PULL_MS, resolve)).then(resolve, () => resolve());
  });
}

export function allowLastPull({ context }: Lifecycle): void {
  context.excused = true;
  startGrace(LAST_PULL_MS, () => (context.excused = false));
}

/** Reports the end of a stream that the server reads by itself. */
export function watchStream(exchange: Exchange, stream: ReadableStream): void {
  const { lifecycle } = exchange;
  const stopWaiting = whenUnread(exchange, stream, () => stream.cancel().catch(() => {}));
  afterResponse(
    lifecycle,
    () => responseEndOf(lifecycle) === 'abandoned' && allowLastPull(lifecycle),
  );
  // Node's `finished` takes a web stream too, and Bun's and Deno's do.
  finished(stream as never, (error) => {
    if (error) recordError(lifecycle, error);
    stopWaiting();
    exchange.end('sent');
  });
}

/** A stream that gives what `source` does, reads it in the request's context, and reports its end. */
export function relayStream(
  exchange: Exchange,
  source: ReadableStream<Uint8Array>,
  statedLength: number,
): ReadableStream<Uint8Array> {
  const { lifecycle } = exchange;
  const reader = source.getReader();
  let left = statedLength;
  let isOver = false;
  const release = holdUntilCalled(lifecycle);

  const cancel = (reason: unknown): Promise<void> => {
    isOver = true;
    // A server may let go as soon as it has the stated number of bytes.
    const isSent = left <= 0 || exchange.isHead;
    if (left > 0) allowLastPull(lifecycle);
    const cancelled = storage.run(lifecycle.context, () => reader.cancel(reason));
    (exchange.isHead ? waitBriefly(cancelled) : cancelled).then(release, release);
    stopWaiting();
    exchange.end(isSent ? 'sent' : 'abandoned');
    return cancelled;
  };
  const finish = (): void => {
    isOver = true;
    release();
    exchange.end('sent');
  };

  let output!: ReadableStreamDefaultController<Uint8Array>;
  const relay = new ReadableStream<Uint8Array>(
    {
      start: (controller) => (output = controller),
      async pull() {
        stopWaiting();
        const read = storage.run(lifecycle.context, () => reader.read());
        const { done, value } = await read.catch((error: unknown) => {
          recordError(lifecycle, error);
          finish();
          throw error;
        });
        if (!done) {
          left -= value?.length;
          return output.enqueue(value);
        }
        // After a cancel this throws, and the source is waited for there.
        output.close();
        finish();
      },
      cancel,
    },
    { highWaterMark: 0 },
  );

  // An error, so that a reader who comes after all does not take nothing for the whole.
  const discard = (): void => {
    if (isOver) return;
    const reason = new DOMException('The response was not read in time.', 'AbortError');
    output.error(reason);
    cancel(reason).catch(() => {});
  };
  const stopWaiting = whenUnread(exchange, relay, discard);
  afterResponse(lifecycle, () => isOver || nextTurn().then(() => relay.locked || discard()));
  return relay;
}

/** A middleware further out may drop a response without cancelling it, as all do for a HEAD. */
function whenUnread(
  { lifecycle, isHead }: Exchange,
  stream: ReadableStream,
  discard: () => void,
): () => void {
  const waitMs = isHead ? 0 : Math.max(lifecycle.settings.abortGraceMs ?? 0, DEFAULT_GRACE_MS);
  return startGrace(waitMs, () => stream.locked || discard());
}
