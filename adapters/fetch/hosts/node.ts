// Nothing on a `Response` says whether its body is all there, and on some hosts a look at `body`
// costs it its Content-Length. What each host offers instead is here, and only here.

import { nextTurn } from '../../../src/util/timers';
import { readInternal } from '../../../src/util/internals';
import type { Lifecycle } from '../../lifecycle/lifecycle';

/**
 * - `whole`: nothing is left to wait for.
 * - `watched`: a stream that needs no help to keep the context, or that runs none of the
 *   application's code. It is left alone, and its end is awaited.
 * - `relayed`: certainly a stream of the application's, which the server must read through us.
 */
export type BodyKind = 'whole' | 'watched' | 'relayed';

const { Bun, Deno, navigator } = globalThis as {
  Bun?: {
    peek(promise: Promise<Blob>): Blob & { name?: string };
    file(path: string): Blob;
  };
  Deno?: unknown;
  navigator?: { userAgent?: string };
};
export const isWorkerd = navigator?.userAgent === 'Cloudflare-Workers';

/** Whether the server empties or closes a `Request` once it is answered. */
export const closesRequests = Boolean(Bun ?? Deno);

/** Whether the server aborts a request's signal also when the response has been sent. */
export const abortsEveryRequest = Boolean(Deno);

/** Call it in the request's context. `copiesHeaders`: whether the framework will send only a copy of those. */
export function bodyKind(
  response: Response,
  lifecycle: Lifecycle,
  copiesHeaders: boolean,
): BodyKind | Promise<BodyKind> {
  if (Bun) return onBun(response, lifecycle, copiesHeaders);
  if (Deno) return onDeno(response);
  const body = bodyOf(response);
  if (!(body instanceof ReadableStream) || body.locked) return 'whole';
  if (!isByteStream(body) || keptAside(response)) return 'relayed';
  // Workers' own bodies are byte streams, and lose their length in any other hands.
  if (isWorkerd) return 'whole';
  return response.url ? 'watched' : probeOnNode(response);
}

/**
 * To clone a whole body or a file is free and changes nothing. To clone a stream has it read in the
 * context of the cloning, and the clone's `cancel` settles only when the stream has ended.
 */
async function onBun(
  response: Response,
  lifecycle: Lifecycle,
  copiesHeaders: boolean,
): Promise<BodyKind> {
  if (response.bodyUsed) return 'whole';
  // Headers that are first read after a clone get the type of a Blob's stream.
  if (copiesHeaders) void response.headers;
  const ended = response.clone().body?.cancel();
  if (!ended || (await settlesAtOnce(ended))) return 'whole';
  void lifecycle.hold(ended);
  return 'watched';
}

/** Bun answers with a bare slice of a file as a 206, but not once its headers have been looked at. */
export function isBareSlice(whole: Response): boolean {
  if (!Bun || whole.bodyUsed) return false;
  const { name, size } = Bun.peek(whole.clone().blob());
  if (!name || Bun.file(name).size === size) return false;
  // Its one header is then the file's type.
  return [...whole.clone().headers].length <= 1;
}

/** Deno aborts the signal of a request that is upgraded, though the client is still there. */
export function signalOf(request: Request): AbortSignal | undefined {
  return Deno && request.headers.has('upgrade') ? undefined : request.signal;
}

interface DenoResponse {
  body: { streamOrStatic: unknown } | null;
  bodyDecoded?: boolean;
  headerList?: [string, string][];
}

function onDeno(response: Response): BodyKind {
  if (readInternal(response, 'serve fast body')) return 'whole';
  const body = readInternal<DenoResponse>(response, 'response')?.body?.streamOrStatic;
  if (!(body instanceof ReadableStream) || body.locked) return 'whole';
  return response.url ? 'watched' : 'relayed';
}

/** What to make a copy of a response with. */
export function initOf(response: Response): ResponseInit {
  // Workers have members of their own, such as `encodeBody`.
  if (isWorkerd) return response;
  // Its server gives a body a default type if the headers are a Headers, so they keep their form.
  const kept = keptAside(response);
  if (kept && !(kept[2] instanceof Headers)) return { status: kept[0], headers: kept[2] };

  const { status, statusText } = response;
  const inner = Deno ? readInternal<DenoResponse>(response, 'response') : undefined;
  // Deno sends the names in the order and the letter case of its list.
  const pairs = inner?.headerList ?? [...response.headers];
  // It corrects these for a body that its `fetch` has unpacked, but only on the original.
  const isStale = (name: string): boolean =>
    Boolean(inner?.bodyDecoded) && /^content-(encoding|length)$/i.test(name);
  const headers = pairs.filter(([name]) => !isStale(name));
  return { status, statusText, headers: inner ? headers : new Headers(headers) };
}

type KeptAside = [status: number, body: unknown, headers: ResponseInit['headers']];

/** @hono/node-server's Response keeps its parts aside, until one of them is looked at. */
function keptAside(response: Response): KeptAside | undefined {
  const kept = readInternal<unknown>(response, 'cache');
  return Array.isArray(kept) && typeof kept[0] === 'number' ? (kept as KeptAside) : undefined;
}

/** The body of a response, read in the way that changes least. */
export function bodyOf(response: Response): unknown {
  return (keptAside(response) ?? [0, response.body])[1];
}

/** srvx's Response shows its body only to its server. `fn` gets it when that takes it. */
export function onSrvxBody(response: Response, fn: (body: unknown) => void): boolean {
  const take = (response as { _toNodeResponse?: () => { body: unknown } })._toNodeResponse;
  if (!take) return false;
  const value = (): unknown => {
    const taken = take.call(response);
    fn(taken.body);
    return taken;
  };
  Object.defineProperty(response, '_toNodeResponse', { value, configurable: true });
  return true;
}

function isByteStream(stream: ReadableStream): boolean {
  try {
    stream.getReader({ mode: 'byob' }).releaseLock();
    return true;
  } catch {
    return false;
  }
}

// Node cancels the body of a cloned response when that or its clone is collected, and outer code may
// keep only the body.
const owners = new WeakMap<ReadableStream, Response[]>();

/** On Node every body is a stream, so a clone costs it nothing. A whole one is a single chunk. */
async function probeOnNode(response: Response): Promise<BodyKind> {
  const clone = response.clone();
  owners.set(response.body!, [response, clone]);
  const reader = clone.body!.getReader();
  let [hasBegun, isWhole] = [false, false];
  const reads = reader.read().then(async ({ done }) => {
    hasBegun = true;
    isWhole = done || (await reader.read()).done;
  });
  // From Node 24, a Blob gives its chunk at once, and its end a turn later.
  if (!(await settlesAtOnce(reads)) && hasBegun)
    await Promise.race([reads, nextTurn()]).catch(() => {});
  reader.cancel().catch(() => {});
  return isWhole ? 'whole' : 'relayed';
}

const MOST_TICKS = 40;

/** Whether `promise` settles with no help from a timer or I/O. Fake timers cannot stop this. */
async function settlesAtOnce(promise: Promise<unknown>): Promise<boolean> {
  let settled = false;
  const note = (): void => void (settled = true);
  promise.then(note, note);
  for (let tick = 0; !settled && tick < MOST_TICKS; tick++) await undefined;
  return settled;
}
