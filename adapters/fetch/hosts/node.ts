import { readInternal } from '../../../src/util/internals';
import { wrapMethod } from '../../../src/util/methods';
import { settlesAtOnce } from '../../../src/util/promises';
import { nextTurn } from '../../../src/util/timers';
import type { BodyKind, Host } from './host';

export const node: Host = {
  bodyKind(response) {
    const body = bodyOf(response);
    if (!(body instanceof ReadableStream) || body.locked) return 'whole';
    if (!isByteStream(body) || keptAside(response)) return 'relayed';
    return response.url ? 'watched' : probe(response);
  },

  initOf(response) {
    // Its server gives a body a default type if the headers are a Headers, so they keep their form.
    const kept = keptAside(response);
    if (kept && !(kept[2] instanceof Headers)) return { status: kept[0], headers: kept[2] };
    const { status, statusText, headers } = response;
    return { status, statusText, headers: new Headers([...headers]) };
  },
};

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
  if (!('_toNodeResponse' in response)) return false;
  wrapMethod(response, '_toNodeResponse', (_, call) => {
    const taken = call() as { body: unknown };
    fn(taken.body);
    return taken;
  });
  return true;
}

export function isByteStream(stream: ReadableStream): boolean {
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
async function probe(response: Response): Promise<BodyKind> {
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
