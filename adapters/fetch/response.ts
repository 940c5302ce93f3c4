import type { ReadableStreamReadResult } from 'node:stream/web';
import { setImmediate } from 'node:timers/promises';
import { storage } from '../../src/frames';
import { DEFAULT_GRACE_MS, startGrace } from '../lifecycle/grace';
import { afterResponse, type Lifecycle } from '../lifecycle/lifecycle';

export type OnEnd = (outcome: 'sent' | 'abandoned') => void;

type Reader = ReadableStreamDefaultReader<Uint8Array>;
type Read = Promise<ReadableStreamReadResult<Uint8Array>>;

// Bun hands over a large plain body in pieces of at least this size.
const PIECE = 16 * 1024;
const MOST_READ_AHEAD = 4 * 1024 * 1024;

// Node cancels a response's body when its clone is collected.
const clones = new WeakMap<Response, Response>();

export function withHeader(response: Response, name: string, value: string): Response {
  try {
    // These have no body, so an application may hand the same one to every request.
    if (response.status !== 204 && response.status !== 304) {
      response.headers.set(name, value);
      return response;
    }
  } catch {
    // The headers of a redirect, and of a response from fetch, are immutable.
  }
  const copy = withBody(response, response.body);
  copy.headers.set(name, value);
  return copy;
}

function withBody(response: Response, body: ReadableStream | null): Response {
  const { status, statusText, headers } = response;
  return new Response(body, { status, statusText, headers: new Headers(headers) });
}

/**
 * Reports the end of a response, and runs a streamed one in the request's context. A plain one is
 * returned as it is, because to wrap it would cost it its Content-Length. Nothing on a `Response`
 * tells the two apart, so a clone is read to see whether the body is all there.
 */
export async function followResponse(
  lifecycle: Lifecycle,
  response: Response,
  method: string,
  onEnd: OnEnd,
): Promise<Response> {
  const reader = isKnownPlain(response) ? undefined : cloneReader(response);
  const ahead = reader && (await readAhead(reader));
  if (!ahead) {
    onEnd('sent');
    return response;
  }

  response.body!.cancel().catch(() => {});
  const length = Number(response.headers.get('content-length') ?? Infinity);
  const stream = followStream(lifecycle, reader, ahead, length, onEnd);
  if (method !== 'HEAD') return withBody(response, stream);
  onEnd('sent');
  stream.cancel().catch(() => {});
  return withBody(response, null);
}

/**
 * @hono/node-server's Response keeps a plain body aside, as `[status, body]`, and any look at it
 * makes the request several times dearer. If that ever changes, the clone still gives the answer.
 */
function isKnownPlain(response: Response): boolean {
  const key = Object.getOwnPropertySymbols(response).find(
    ({ description }) => description === 'cache',
  );
  const kept: unknown = key && Reflect.get(response, key);
  if (!Array.isArray(kept) || typeof kept[0] !== 'number') return false;
  const body: unknown = kept[1];
  return body === null || typeof body === 'string' || body instanceof Uint8Array;
}

function cloneReader(response: Response): Reader | undefined {
  const clone = response.clone();
  clones.set(response, clone);
  return clone.body?.getReader() as Reader | undefined;
}

/** The reads that were started on a body that is still being made. None if it is complete. */
async function readAhead(reader: Reader): Promise<Read[] | undefined> {
  const late = setImmediate().then(() => setImmediate());
  const reads: Read[] = [];
  for (let size = 0, more = true; ;) {
    const read = reader.read();
    reads.push(read);
    const result = await Promise.race([read.catch(() => {}), late]);
    if (result?.done) return undefined;
    if (!result || !more) return reads;
    size += result.value?.length;
    more = result.value?.length >= PIECE && size < MOST_READ_AHEAD;
  }
}

function followStream(
  lifecycle: Lifecycle,
  reader: Reader,
  ahead: Read[],
  length: number,
  onEnd: OnEnd,
): ReadableStream<Uint8Array> {
  let release!: () => void;
  void lifecycle.hold(new Promise<void>((resolve) => (release = resolve)));
  let stopped: Promise<void> | undefined;

  const stop = (outcome: 'sent' | 'abandoned', reason?: unknown): Promise<void> => {
    cancelWait();
    stopped ??= storage.run(lifecycle.context, () => reader.cancel(reason).then(release, release));
    onEnd(outcome);
    return stopped;
  };
  // A middleware further out may drop the response without cancelling it.
  const waitMs = Math.max(lifecycle.settings.abortGraceMs ?? 0, DEFAULT_GRACE_MS);
  const cancelWait = startGrace(waitMs, () => void stop('abandoned'));

  // Not every server cancels the body when its client has left.
  afterResponse(lifecycle, () => void stop(lifecycle.outcome!));

  return new ReadableStream<Uint8Array>(
    {
      async pull(controller) {
        cancelWait();
        try {
          const { done, value } = await (ahead.shift() ??
            storage.run(lifecycle.context, () => reader.read()));
          if (done) {
            void stop('sent');
            controller.close();
          } else {
            length -= value?.length;
            controller.enqueue(value);
          }
        } catch (error) {
          void stop('sent');
          throw error;
        }
      },
      // A server may let go as soon as it has the stated number of bytes.
      cancel: (reason) => stop(length <= 0 ? 'sent' : 'abandoned', reason),
    },
    { highWaterMark: 0 },
  );
}
