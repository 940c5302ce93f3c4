// What happens to a use of a hook that is not where it should be. docs/context-loss.md has the same
// table, and a test holds the two together.

import type { Definition } from '../shared/definition';

/** What the rules need to know of a hook, or of a function that acts like one. */
export type Subject = Pick<Definition, 'name' | 'key' | 'sensitive' | 'role'>;

/** `'make'` is a read that has `data` run. */
export type Access = 'read' | 'make' | 'update';

/** In no context, in a request that no adapter has seen, or in a context that has closed. */
export type Loss = 'none' | 'unseen' | 'closed';

/**
 * `'warns'` does so once for each place in the caller's code, and `'notes'` once for each hook.
 * `'foretells'` warns once an adapter has served a request or a job.
 */
export type Reaction = 'works' | 'notes' | 'foretells' | 'warns' | 'throws';

type Test = (hook: Subject, access: Access) => boolean;
type Row = readonly [Test, Reaction, Reaction, Reaction, Reaction];

/** Whether a hook says who the work is for, so that another context's state would be a leak. */
export const isPersonal = (hook: Omit<Subject, 'key'>): boolean =>
  hook.sensitive || hook.role === 'propagated';

const any: Test = () => true;
const logs: Test = (hook) => hook.role === 'logging';
const sensitive: Test = (hook) => hook.sensitive;
const updating =
  (test: Test): Test =>
  (hook, access) =>
    access === 'update' && test(hook, access);
const storing =
  (test: Test): Test =>
  (hook, access) =>
    access !== 'read' && test(hook, access);

// The first row that fits decides. Under traffic, some context is in flight.
// prettier-ignore
const TABLE: Record<Loss, readonly Row[]> = {
  //                        by default:          with strict:
  //                        alone     traffic    alone        traffic
  none: [
    [logs,                 'works',  'notes',   'works',     'notes'],
    [updating(sensitive),  'works',  'throws',  'warns',     'throws'],
    [sensitive,            'works',  'throws',  'foretells', 'throws'],
    [updating(isPersonal), 'works',  'notes',   'warns',     'throws'],
    [any,                  'works',  'notes',   'foretells', 'throws'],
  ],
  unseen: [
    [logs,                 'warns',  'warns',   'warns',     'warns'],
    [storing(sensitive),   'throws', 'throws',  'throws',    'throws'],
    [sensitive,            'warns',  'throws',  'throws',    'throws'],
    [any,                  'warns',  'warns',   'throws',    'throws'],
  ],
  closed: [
    [updating(any),        'warns',  'warns',   'throws',    'throws'],
    [logs,                 'works',  'works',   'works',     'works'],
    [isPersonal,           'warns',  'warns',   'throws',    'throws'],
    [any,                  'works',  'warns',   'warns',     'throws'],
  ],
};

export function reactionTo(
  loss: Loss,
  hook: Subject,
  access: Access,
  isStrict: boolean,
  isBusy: boolean,
): Reaction {
  const row = TABLE[loss].find(([test]) => test(hook, access))!;
  return row[isStrict ? (isBusy ? 4 : 3) : isBusy ? 2 : 1];
}
