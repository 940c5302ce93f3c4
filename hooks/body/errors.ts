import { HookError } from '../../src/util/errors';
import { ClientError } from '../request/client-errors';

export function malformed(reason: string, cause?: unknown): ClientError {
  return new ClientError(400, 'HOOK_BODY_MALFORMED', `The request body ${reason}.`, { cause });
}

export function cutOff(cause?: unknown): ClientError {
  return malformed('was cut off before its end', cause);
}

export function tooLarge(limit: number): ClientError {
  const message = `The request body is too large: the limit (bodyLimit) is ${limit} bytes.`;
  return new ClientError(413, 'HOOK_BODY_TOO_LARGE', message);
}

export function unsupported(what: string, value: string, remedy: string): ClientError {
  const message = `The request body has the unsupported ${what} ${JSON.stringify(value)}. ${remedy}.`;
  return new ClientError(415, 'HOOK_BODY_UNSUPPORTED', message);
}

export function consumed(): HookError {
  return new HookError(
    'HOOK_BODY_CONSUMED',
    'readBody found the request body already read by other code, or discarded after the response. ' +
      'Call readBody() first, or pass on what that code parsed with updateBody({ body }).',
  );
}
