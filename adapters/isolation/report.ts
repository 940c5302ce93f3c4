import { findFault, type Comparison, type Rounds } from './compare';
import type { Place } from './tally';

const STACK_LINES = 4;

const WRAP =
  'Wrap the shared pool, queue, emitter or Subject where you make it, as in ' +
  'bindCallbacks(new Queue()), or pin the callback with bindHookContext(fn).';

const FAULTS = {
  crossed: ["ran in another request's context", WRAP],
  shared: [
    'ran once for several requests, which share one batch or promise',
    'Make the loader or the cache for each request, in the data of a hook. Or read the hook ' +
      'before the call, and pass its value as part of the key.',
  ],
  closed: [
    'ran in a context that had closed',
    `If the work outlives its request, pass its promise to waitUntil(). If it is a callback: ${WRAP}`,
  ],
  none: [
    'ran in no context',
    `${WRAP} For a timer or a worker, or in the test itself, use runHookContext(fn) or ` +
      'runInGlobalContext(fn). For a request, mount the adapter first.',
  ],
} as const;

/** What is wrong at a place, with the counts and the remedy. `undefined` if nothing is. */
export function describeFault(place: Place, all: Rounds[]): string | undefined {
  const { closed, none } = place.lost;
  const [fault, comparisons] = all.map((rounds) => findFault(place, rounds)).find(Boolean) ?? [];
  const lost = closed ? 'closed' : none ? 'none' : undefined;
  const worst = fault === 'crossed' ? fault : (lost ?? fault);
  if (!worst) return undefined;

  const [symptom, remedy] = FAULTS[worst];
  const counts =
    worst === lost ? [`It did so ${times(closed || none)}.`] : comparisons!.map(describeCounts);
  const stack = place.stack.slice(0, STACK_LINES).map((line) => `  ${line.trim()}`);
  return [`${place.hook} ${symptom}:`, ...stack, ...counts, remedy].join('\n  ');
}

function describeCounts({ kind, alone, together }: Comparison): string {
  const spread = [...new Set(together)].reverse().map((count) => {
    const contexts = together.filter((each) => each === count).length;
    return `${times(count)} in ${contexts}`;
  });
  const single = [...new Set(alone)].map(times).join(' or ');
  return `For ${kind}, it ran ${single} when alone. Of ${together.length} at once, it ran ${spread.join(', ')}.`;
}

function times(count: number): string {
  return count === 1 ? 'once' : `${count} times`;
}
