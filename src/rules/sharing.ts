// Contexts that inherit share the states that they make. If each has its own user or tenant, as the
// calls of a batch may, a shared loader does the work of all as the first.

import type { Definition } from '../shared/definition';
import type { Frame } from '../shared/frames';
import { processState } from '../shared/process-state';
import { findSlot, type Slot } from '../shared/slots';
import { areDifferentPeople } from './replacement';
import { isPersonal } from './table';
import { warnAtCaller } from './warnings';

const BUILT_IN = 'hookscope.hook.hookscope.';

/** The frame whose use had a state made in a context above it. */
const makers = new WeakMap<Slot, Frame>();

/** For `strict`: notes that code in `frame` has just had a state made in `home`. */
export function noteMaker(hook: Definition, frame: Frame, home: Frame): void {
  const slot = findSlot(home, hook.key);
  // The user and the built-in hooks describe the request, which the children do share.
  const isOfRequest = isPersonal(hook) || hook.role || hook.key.description?.startsWith(BUILT_IN);
  if (slot && hook.scope === 'context' && !isOfRequest && Object(slot.state) === slot.state)
    makers.set(slot, frame);
}

/** For `strict`: looks at code in `frame` that has found `slot` in `home`. */
export function checkSharing(hook: Definition, frame: Frame, home: Frame, slot: Slot): void {
  const maker = makers.get(slot);
  if (!maker || processState.fallback === 'allow') return;
  const differs = ({ key }: Slot): boolean =>
    areDifferentPeople(stateIn(maker, key), stateIn(frame, key));
  if (![...ownSlots(maker, home), ...ownSlots(frame, home)].some(differs)) return;
  const message =
    `${hook.name} has one state for contexts that inherit and have different users or tenants, ` +
    'so a loader would load for all as the first. Give the hook a dispose, and each gets its own. ' +
    'If they should share it, use it once before you open them.';
  warnAtCaller(hook.name, 'HOOK_STATE_REPLACED', message, checkSharing);
}

/** The users and tenants that the contexts from `frame` up to `home` were given. */
function ownSlots(frame: Frame | undefined, home: Frame): Slot[] {
  if (frame === undefined || frame === home) return [];
  const own = frame.kind === 'context' ? frame.slots?.filter((slot) => slot.isPersonal) : undefined;
  return [...(own ?? []), ...ownSlots(frame.parent, home)];
}

function stateIn(frame: Frame | undefined, key: symbol): unknown {
  return frame && (findSlot(frame, key) ?? { state: stateIn(frame.parent, key) }).state;
}
