import { checkUse, createSubject } from '../rules/loss';
import { nearest, storage, type Context } from '../shared/frames';
import { now } from '../util/timers';

/** How a request, a job or a `runHookContext` ended. */
export interface Outcome {
  /** `'abandoned'` if the client left first; `'failed'` after an error, or with a 5xx answer. */
  status: 'succeeded' | 'failed' | 'abandoned';
  /** The first error that was thrown or passed on, also if an error handler answered it. */
  error?: unknown;
  /** The status of the answer, if one was begun. */
  statusCode?: number;
  /** From the start until the response was over, or the callback had settled. */
  durationMs: number;
}

/** An error in a box, because `undefined` can be thrown too. */
export type Failure = { readonly error: unknown };

const USE_OUTCOME = createSubject('useOutcome');

/** How the work ended, in a cleanup or in `onEnd`. `undefined` while it runs. */
export function useOutcome(): Outcome | undefined {
  const frame = storage.getStore();
  const context = nearest('context', frame);
  checkUse(USE_OUTCOME, frame, context, 'read');
  return context?.outcome;
}

/** The outcome of work that has no client, and has ended just now. */
export function outcomeOf({ startedAt }: Context, failure: Failure | undefined): Outcome {
  const durationMs = now() - startedAt;
  return failure
    ? { status: 'failed', ...failure, durationMs }
    : { status: 'succeeded', durationMs };
}
