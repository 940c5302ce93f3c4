import type { Stateful } from '../../src/shared/definition';
import { HookError } from '../../src/util/errors';
import type { SettableUpdater } from '../../src/hook/types';
import { currentRequest, type ServedRequest } from '../request/current';
import { createPartHook } from '../request/part';
import { parseBody } from './parse';

const DEFAULT_BODY_LIMIT = 1024 * 1024;

type State = { body: unknown };

const [use, update, isLive] = createPartHook('useBody', 'body', (request): unknown => {
  if (!request) return undefined;
  if (!request.view.parses && isUnread(request)) throw notRead('useBody');
  const parsed = request.view.parsedBody();
  return parsed === undefined ? request.body?.result?.value : parsed;
});

/** The parsed body, as it is at the time of the call. `undefined` if there is none. */
export const useBody = use as (<Body = unknown>() => Body) & Stateful<State>;

/** Replaces the body that hooks see in this context. */
export const updateBody: SettableUpdater<State> = update;

/**
 * The body on any framework: what the framework has parsed, else JSON, a URL-encoded form or
 * text, read once. Rejects with status 400, 413 or 415 when the client is at fault.
 */
export async function readBody<Body = unknown>(): Promise<Body> {
  const request = unreadRequest();
  if (request) await (request.body ??= startReading(request)).reading;
  return useBody<Body>();
}

/** Like `useBody`, but on every framework an error if a body was sent and nothing has parsed it. */
export function useParsedBody(caller: string): unknown {
  if (unreadRequest()) throw notRead(caller);
  return useBody();
}

function startReading({ view, settings }: ServedRequest): NonNullable<ServedRequest['body']> {
  const limit = settings.bodyLimit ?? DEFAULT_BODY_LIMIT;
  const body: ServedRequest['body'] = {
    reading: parseBody(view, limit).then((value) => (body!.result = { value })),
  };
  return body;
}

/** The current request, if its body is the one that counts and is still to be parsed. */
function unreadRequest(): ServedRequest | undefined {
  const request = currentRequest();
  return request && isLive() && isUnread(request) ? request : undefined;
}

function isUnread({ view, body }: ServedRequest): boolean {
  return !body?.result && view.parsedBody() === undefined && view.hasBody();
}

function notRead(caller: string): HookError {
  return new HookError(
    'HOOK_BODY_NOT_READ',
    `${caller} found a request body that nothing has parsed. Call \`await readBody()\` first, ` +
      'use `await readValidatedBody(schema)`, or mount a body parser before this handler.',
  );
}
