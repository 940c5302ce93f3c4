import { checkUse, createSubject } from '../rules/loss';
import { nearest, storage, type Context } from '../shared/frames';
import type { Failure, Outcome } from '../shared/outcome';
import { now } from '../util/timers';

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
