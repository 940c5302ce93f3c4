import { types } from 'node:util';
import { aFunction, aToken, checkOptions, invalid, isObject } from '../../src/util/checks';
import { createHook } from '../../src/hook/create-hook';
import { withRole } from '../../src/shared/definition';
import { HookError } from '../../src/util/errors';
import { peekState } from '../../src/hook/state';
import type { Hook, SettableUpdater } from '../../src/hook/types';
import { isPromise } from '../../src/util/promises';
import { singleton } from '../../src/shared/singleton';
import { ClientError, ValidationError } from '../request/client-errors';
import { currentRequest, type RequestHeaders } from '../request/current';
import { lowerCased } from '../request/headers';
import {
  isAcceptableId,
  REQUEST_ID_HEADER,
  requestIdHeaderValue,
  updateRequestId,
} from '../request/id';
import { aSchema, outputOf, type Schema } from '../validation/schema';
import { excessOf, parseBaggage, toMember, type Member } from './baggage';
import { hasTracer } from './tracers';

/** What `createPropagatedHook` takes. */
interface PropagatedHookOptions<Value> {
  /** The value's name in the `baggage` header. */
  key: string;
  /** Turns the received text into the value. Without it, the value is the text. */
  schema?: Schema<Value> | undefined;
  /** Turns the value into text. Default: `String`. */
  serialize?: ((value: Value) => string) | undefined;
}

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

interface Propagated {
  readonly use: Hook<unknown>;
  readonly update: (next: unknown) => void;
  readonly parse: (text: string) => unknown;
  readonly serialize: (value: unknown) => string;
  /** Whether its own functions can write `null` and read it back. */
  readonly carriesNull?: boolean;
}

const propagated = singleton('propagated', () => new Map<string, Propagated>());

/** The imported members that no hook had claimed. They pass through. */
const [useForeign, updateForeign] = createHook({
  name: 'importContext',
  key: 'hookscope.baggage',
  data: (): Member[] => [],
});

/**
 * A hook whose value `exportContext` passes on to other processes. `undefined` until it is set.
 *
 * @example
 * const [useTenant, updateTenant] = createPropagatedHook({ key: 'tenant' });
 */
export function createPropagatedHook<Value = string>(
  // Without a schema the received value is text, so no other type would be true.
  options: PropagatedHookOptions<Value> & ([Value] extends [string] ? unknown : { schema: object }),
): [Hook<Value | undefined>, SettableUpdater<Value | undefined>] {
  const rules = { key: aToken, schema: aSchema, serialize: aFunction };
  checkOptions('createPropagatedHook', options, rules, ['key']);
  const { key, schema, serialize = String } = options;
  if (key.includes('%')) throw invalid('The key of a propagated hook', aToken[0], key);

  const parse = (text: string): Value => (schema ? validate(key, schema, text) : (text as Value));
  const [use, update] = withRole(
    'propagated',
    createHook({
      name: `the propagated hook "${key}"`,
      key: `hookscope.baggage.${key}`,
      data(): Value | undefined {
        // A hook of a module that is loaded after the import still gets its value.
        const member = peekState(useForeign)?.findLast((foreign) => foreign.key === key);
        return member && parse(member.value);
      },
    }),
  );
  propagated.set(key, {
    use,
    update,
    parse,
    serialize,
    carriesNull: Boolean(schema && options.serialize),
  } as Propagated);
  return [use, update];
}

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

function validate<Value>(key: string, schema: Schema<Value>, text: string): Value {
  try {
    const remedy = `Give the propagated hook "${key}" a synchronous schema that reports bad text as an issue`;
    return outputOf(schema['~standard'].validate(text), 'baggage', remedy);
  } catch (error) {
    if (!(error instanceof ValidationError)) throw error;
    const issues = error.issues.map(({ path, message }) => ({
      path: path ? `${key}.${path}` : key,
      message,
    }));
    throw new ValidationError(issues, 'baggage');
  }
}
