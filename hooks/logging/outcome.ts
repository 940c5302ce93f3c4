import { misuse } from '../../src/util/checks';
import { peekState } from '../../src/hook/state';
import { useOutcome } from '../../src/context/outcome';
import { runUnobserved } from '../../src/shared/process-state';
import { useRequest, useRoute } from '../request/details';
import { useCount } from '../state/count';
import { useLogger } from './logger';

const DEEPEST_CAUSE = 4;

/**
 * A ready `onEnd`: logs one line with the request, its outcome, the keyed counts and the added fields.
 *
 * @example
 * app.use(hooksMiddleware({ onEnd: logOutcome }));
 */
export function logOutcome(): void {
  runUnobserved(writeOutcome);
}

function writeOutcome(): void {
  const outcome = useOutcome();
  if (!outcome) {
    throw misuse(
      'logOutcome was called before the work had ended. Pass it on: { onEnd: logOutcome }.',
    );
  }
  const { status, statusCode, durationMs, error } = outcome;
  const request = useRequest();
  const counts = peekState(useCount)?.keyed;
  // An answer below 500 says that the fault was the client's.
  const isOurFault = status === 'failed' && !(statusCode! >= 400 && statusCode! < 500);
  const level = isOurFault ? 'error' : status === 'succeeded' ? 'info' : 'warn';

  useLogger()[level](`${request ? 'Request' : 'Work'} ${status}`, {
    method: request?.method,
    route: useRoute(),
    // Not the query, which may hold a secret.
    path: request?.path,
    status,
    statusCode,
    durationMs: Math.round(durationMs * 10) / 10,
    error: summarize(error),
    counts: counts?.size ? Object.fromEntries(counts) : undefined,
  });
}

/** Not an error's other fields, in which an ORM or an HTTP client keeps whole rows and credentials. */
function summarize(error: unknown, depth = 0): unknown {
  if (typeof error !== 'object' || error === null) return error;
  if (depth > DEEPEST_CAUSE) return '[Too deep]';
  if (Array.isArray(error)) return error.map((each) => summarize(each, depth + 1));
  const { name, message, code, stack, cause, errors } = error as Record<string, unknown>;
  return {
    name,
    message,
    code,
    stack,
    cause: summarize(cause, depth + 1),
    errors: Array.isArray(errors) ? summarize(errors, depth) : undefined,
  };
}
