import { aName, check, invalid } from '../../src/checks';
import { createHook, createUpdater } from '../../src/create-hook';
import type { Hook, SettableUpdater } from '../../src/hook-types';
import { withRole } from '../../src/definition';
import { peekState } from '../../src/hook-state';
import { lowerCased, useHeaders } from './headers';
import { currentRequest } from './current';

export const REQUEST_ID_HEADER = 'x-request-id';

// All but visible ASCII, and the quotes, backslash and angle brackets that could break out of a
// log line, a query or a page.
const UNSAFE = /[^\x21-\x7e]|["'`\\<>]/gu;

type State = { requestId: string };

const options = {
  name: 'useRequestId',
  key: 'hookscope.requestId',
  data: (): State => ({ requestId: incomingId() ?? generatedId() }),
};

// The key makes these two hooks share one state.
const [useIdState, updateIdState] = createHook(options);
const [use] = withRole(
  'logging',
  createHook({ ...options, execute: (state) => checked(state).requestId }),
);

/** The caller's `x-request-id` if it is harmless text, else a UUID. The same all through a context. */
export const useRequestId: Hook<State, [], string> = use;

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
  const updated = lowerCased(peekState(useHeaders)?.headers ?? {});
  const id = updated[idHeader] ?? request?.view.headers()[idHeader];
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
  if (aName[1](state?.requestId)) return state;
  throw invalid('The state of useRequestId', "an object like { requestId: 'abc' }", state);
}
