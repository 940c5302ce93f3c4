import { types } from 'node:util';
import { peekState } from '../../src/hook/state';
import { invalid, isObject } from '../../src/util/checks';
import { HookError } from '../../src/util/errors';
import { isPromise } from '../../src/util/promises';
import { ClientError } from '../request/client-errors';
import { currentRequest, type RequestHeaders } from '../request/current';
import { lowerCased } from '../request/headers';
import {
  isAcceptableId,
  REQUEST_ID_HEADER,
  requestIdHeaderValue,
  updateRequestId,
} from '../request/id';
import { excessOf, parseBaggage, toMember, type Member } from './baggage';
import { propagated, updateForeign, useForeign, type Propagated } from './propagated-hook';
import { hasTracer } from './tracers';

/** The headers that carry a context to another process. */
export type ContextCarrier = {
  'x-request-id': string;
  baggage?: string;
  'x-hookscope-baggage'?: string;
};

/** `baggage` again, where no tracer touches it. Never empty, which a proxy would take for absent. */
const OWN_HEADER = 'x-hookscope-baggage';
const OWN_START = 'v1';

type HeaderValue = string | Uint8Array;

/** The request id and the propagated hooks, as headers for `fetch`, a message or a worker thread. */
export function exportContext(): ContextCarrier {
  const carrier = plainCarrier();
  // A gateway may send its client's headers on beneath the carrier, and the client's would win.
  const isContested = currentRequest()?.view.headers()[OWN_HEADER] !== undefined;
  if (!hasTracer() && !isContested) return carrier;
  return {
    ...carrier,
    [OWN_HEADER]: carrier.baggage ? `${OWN_START},${carrier.baggage}` : OWN_START,
  };
}

/** The carrier for a way on which no tracer can change it. */
export function plainCarrier(): ContextCarrier {
  const carrier: ContextCarrier = { [REQUEST_ID_HEADER]: requestIdHeaderValue() };
  const own = [...propagated].flatMap(([key, hook]) => exportMember(key, hook) ?? []);
  const foreign = peekState(useForeign)?.filter(({ key }) => !propagated.has(key)) ?? [];
  const baggage = [...own, ...foreign].map(({ text }) => text).join(',');

  const excess = excessOf(baggage);
  if (excess) {
    const message = `exportContext would write baggage of ${excess}. Propagate ids, not whole records.`;
    throw new HookError('HOOK_BAGGAGE_TOO_LARGE', message);
  }
  return baggage ? { ...carrier, baggage } : carrier;
}

/** Loads what `exportContext` made into the current context. Call it only for a caller you trust. */
export function importContext(
  carrier: Headers | Record<string, HeaderValue | HeaderValue[] | undefined>,
): void {
  if (!isObject(carrier) || isPromise(carrier)) {
    throw invalid('The argument of importContext', 'an object of headers or a Headers', carrier);
  }
  const headers = lowerCased(carrier as RequestHeaders);
  const own = textOf(headers[OWN_HEADER]);
  const header = own ? own.slice(OWN_START.length + 1) : textOf(headers.baggage);
  const sentId = headers[REQUEST_ID_HEADER];
  const requestId = Array.isArray(sentId) && sentId.length > 1 ? undefined : textOf(sentId);
  const excess = excessOf(header);
  if (excess) {
    const message = `importContext was given baggage of ${excess}. Send less.`;
    throw new ClientError(400, 'HOOK_BAGGAGE_TOO_LARGE', message);
  }

  // Every value passes its schema before the first is stored.
  const members = parseBaggage(header);
  const texts = new Map(members.map(({ key, value }) => [key, value]));
  const updates = [...propagated]
    .filter(([key]) => texts.has(key))
    .map(([key, { parse, update }]) => ({ update, value: parse(texts.get(key)!) }));

  updateForeign((earlier) => [
    ...earlier.filter(({ key }) => !texts.has(key)),
    ...members.filter(({ key }) => !propagated.has(key)),
  ]);
  // Not by a function where it can be helped: `strict` would take the value for a derived one.
  for (const { update, value } of updates)
    update(typeof value === 'function' ? () => value : value);
  if (isAcceptableId(requestId)) updateRequestId({ requestId });
}

/** Kafka gives each header as bytes, and a repeated one as a list. */
function textOf(value: unknown): string {
  const texts = [value ?? []]
    .flat()
    .map((part) => (types.isUint8Array(part) ? Buffer.from(part).toString() : part));
  return texts.join(',');
}

function exportMember(
  key: string,
  { use, serialize, carriesNull }: Propagated,
): Member | undefined {
  const value = use();
  if (value === undefined || (value === null && !carriesNull)) return undefined;
  const text = serialize(value);
  const isLost = serialize === String && text !== value && /^\[object \w+\]$/.test(text);
  if (typeof text !== 'string' || isLost) {
    const expected = 'text: give the hook a serialize that returns a string, like JSON.stringify';
    throw invalid(`The exported value of "${key}"`, expected, value);
  }
  try {
    return toMember(key, text);
  } catch {
    throw invalid(`The exported value of "${key}"`, 'text with no half surrogate pair', text);
  }
}
