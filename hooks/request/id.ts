import { aName, check, invalid, isObject } from '../../src/util/checks';
import { createHook, createUpdater } from '../../src/hook/create-hook';
import { shareDefinition, withRole } from '../../src/shared/definition';
import { peekState } from '../../src/hook/state';
import type { Hook, SettableUpdater } from '../../src/hook/types';
import { currentRequest } from './current';
import { lowerCased, useHeaders } from './headers';

export const REQUEST_ID_HEADER = 'x-request-id';

// All but visible ASCII, and the quotes, backslash and angle brackets that could break out of a
// log line, a query or a page.
const UNSAFE = /[^\x21-\x7e]|["'`\\<>]/gu;

type State = { requestId: string };

const [useIdState, updateIdState] = withRole(
  'logging',
  createHook({
    name: 'useRequestId',
    key: 'hookscope.requestId',
    data: (): State => ({ requestId: incomingId() ?? generatedId() }),
  }),
);

/** The caller's `x-request-id` if it is harmless text, else a UUID. The same all through a context. */
export const useRequestId: Hook<State, [], string> = shareDefinition(
  useIdState,
  () => checked(useIdState()).requestId,
);

/** Sets the request id of this context. */
export const updateRequestId: SettableUpdater<{ requestId: string }> = createUpdater(
  useIdState,
  (state) => updateIdState.set(checked(state)),
);

export function isAcceptableId(id: unknown): id is string {
  return typeof id === 'string' && id.length >= 1 && id.length <= 200 && id.search(UNSAFE) < 0;
}

/** The id as a header value. One that the application set can be any text, so it is escaped. */
export function requestIdHeaderValue(): string {
  const escape = (text: string): string => Buffer.from(text).toString('hex').replace(/../g, '%$&');
  return useRequestId().replace(UNSAFE, escape);
}

function incomingId(): string | undefined {
  const request = currentRequest();
  const { trustId = true, idHeader = REQUEST_ID_HEADER } = request?.settings ?? {};
  if (!trustId) return undefined;
  const [sent, updated] = [request?.view.headers(), peekState(useHeaders)?.headers];
  const id =
    (updated && updated !== sent ? lowerCased(updated)[idHeader] : undefined) ?? sent?.[idHeader];
  return isAcceptableId(id) ? id : undefined;
}

function generatedId(): string {
  const generate = currentRequest()?.settings.generateId;
  if (!generate) return crypto.randomUUID();
  const id = generate();
  check('The result of requestId.generate', aName, id);
  return id;
}

function checked(state: State): State {
  const id: unknown = state?.requestId;
  if (typeof id === 'string' && id !== '') return state;
  if (isObject(state) && 'requestId' in state)
    throw invalid('The requestId of useRequestId', aName[0], id);
  throw invalid('The state of useRequestId', "an object like { requestId: 'abc' }", state);
}
