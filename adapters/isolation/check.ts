import { processState } from '../../src/shared/process-state';
import { checkFunction, checkOptions, misuse, wholeNumber } from '../../src/util/checks';
import { HookError } from '../../src/util/errors';
import { runEagerly } from '../../src/util/promises';
import { now, sleep } from '../../src/util/timers';
import { hasEnded, isComparable } from './compare';
import { describeFault } from './report';
import { Tally } from './tally';

const CLOSING_MS = 500;
const LATE_WORK_MS = 50;
const MOST_FAULTS = 5;

/**
 * Runs `scenario` alone and then many times at once, against a server in this process. Rejects with
 * `HOOK_CONTEXT_CROSSED` if a hook was used in another request's context, in a closed one or in
 * none. Each run gets a number of its own, and all must do the same work.
 *
 * @example
 * await checkIsolation((copy) => request(app).get('/report').auth(`user-${copy}`, { type: 'bearer' }));
 */
export async function checkIsolation(
  scenario: (copy: number) => unknown,
  options: { concurrency?: number | undefined } = {},
): Promise<void> {
  checkFunction('The first argument of checkIsolation', scenario);
  checkOptions('checkIsolation', options, { concurrency: wholeNumber('copies', 2) });
  if (processState.observer) {
    throw misuse(
      'checkIsolation is running already, and sees every request of the process. Await each ' +
        'check, and keep it out of concurrent tests.',
    );
  }
  const { concurrency = 16 } = options;
  const tally = new Tally();
  processState.observer = tally;
  try {
    let copy = 0;
    // The second crowd meets what the first has left, such as the connections of a pool.
    for (const size of [1, 1, concurrency, concurrency])
      await runRound(tally, size, () => scenario(copy++));
  } finally {
    processState.observer = undefined;
  }
  judge(tally, concurrency);
}

async function runRound(tally: Tally, size: number, run: () => unknown): Promise<void> {
  tally.rounds.push([]);
  const runs = Array.from({ length: size }, () => runEagerly(run));
  await Promise.allSettled(runs);
  const deadline = now() + CLOSING_MS;
  while (!tally.rounds.at(-1)!.every(hasEnded) && now() < deadline) await sleep(2);
  await sleep(LATE_WORK_MS);
  await Promise.all(runs);
}

function judge({ rounds: [, alone = [], ...crowds], places }: Tally, copies: number): void {
  if (alone.length === 0) {
    throw sawNothing(
      'the scenario opened no context. Return or await its requests, run the server in this ' +
        'process, and mount an adapter on it',
    );
  }
  const all = crowds.map((together) => ({ alone, together, copies }));
  const faults = [...places.values()].flatMap((place) => describeFault(place, all) ?? []);
  if (faults.length > 0) {
    const rest = faults.length > MOST_FAULTS ? [`And ${faults.length - MOST_FAULTS} more.`] : [];
    const message = [...faults.slice(0, MOST_FAULTS), ...rest].join('\n\n');
    throw new HookError('HOOK_CONTEXT_CROSSED', message);
  }
  const kinds = (visits: typeof alone): string =>
    [...new Set(visits.map(({ kind }) => kind))].join(', ') || 'nothing';
  if (places.size === 0)
    throw sawNothing(
      `the scenario used no hook. It ran ${kinds(alone)}. Ask for a route that uses one`,
    );
  if (!all.some(isComparable)) {
    throw sawNothing(
      `no two concurrent requests ended as one did alone. Alone it ran ${kinds(alone)}, and at ` +
        `once ${kinds(crowds.flat())}. Let all copies do the same work to its end: give each its ` +
        'own data, and raise any rate limit',
    );
  }
}

function sawNothing(cause: string): HookError {
  return misuse(`checkIsolation had nothing to compare, because ${cause}.`);
}
