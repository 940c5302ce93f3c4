// For `strict`. A context shares its states with its children and overrides. If those have another
// user or tenant, as the calls of a batch may, a shared state does their work as somebody else.

import type { Definition } from '../shared/definition';
import { isWithin, type Frame } from '../shared/frames';
import { findSlot, type Slot } from '../shared/slots';
import { isPromise } from '../util/promises';
import { runningData } from './cycles';
import { areDifferentPeople, isSamePerson } from './replacement';
import { isPersonal } from './table';
import { warnAtCaller, warnsStrictly } from './warnings';

const BUILT_IN = 'hookscope.hook.hookscope.';

/** The frame whose use had a state made in a context above it. */
const makers = new WeakMap<Slot, Frame>();
/** The users and tenants that a hook's `data` has been seen to read, itself or through other hooks. */
const inputs = new WeakMap<Definition, Set<Definition>>();

/** Looks at code in `frame` that has read a state of `home`, and has had it made if `isNew`. */
export function checkSharing(hook: Definition, frame: Frame, home: Frame, isNew: boolean): void {
  if (hook.scope === 'process' || !warnsStrictly()) return;
  noteInput(hook, frame, home);
  const slot = findSlot(home, hook.key);
  // The user and the built-in hooks describe the request, which the children do share.
  if (!slot || isPersonal(hook) || hook.role || hook.key.description?.startsWith(BUILT_IN)) return;

  // An async `data` may read them after an await.
  const check = (): boolean => checkInputs(hook, frame, home);
  if (hook.data && isPromise(slot.state)) slot.state.then(check, check);
  else if (check()) return;
  if (!isNew) checkMaker(hook, frame, home, slot);
  else if (Object(slot.state) === slot.state) makers.set(slot, frame);
}

function noteInput(hook: Definition, frame: Frame, home: Frame): void {
  for (let data = runningData(frame); data?.making; data = data.dependent) {
    // A value that `data` has set for itself is no input.
    if (isWithin(home, data)) return;
    const known = inputs.get(data.making) ?? new Set();
    for (const input of isPersonal(hook) ? [hook] : (inputs.get(hook) ?? []))
      inputs.set(data.making, known.add(input));
  }
}

/** Warns, and says so, if `data` has seen another user or tenant than the code in `frame` has. */
function checkInputs(hook: Definition, frame: Frame, home: Frame): boolean {
  const input = [...(inputs.get(hook) ?? [])].find(
    ({ key }) => !isSamePerson(stateIn(frame, key), stateIn(home, key)),
  );
  if (!input) return false;
  const message =
    `The data of ${hook.name} reads ${input.name}, but does not see the value that withHook or ` +
    'a child context has given it here. Read it in execute. Or give the hook a dispose, and set ' +
    'the value with its updater inside runHookContext(fn, { inherit: true }).';
  warnAtCaller(hook.name, 'HOOK_STATE_REPLACED', message, checkSharing);
  return true;
}

function checkMaker(hook: Definition, frame: Frame, home: Frame, slot: Slot): void {
  const maker = makers.get(slot);
  if (!maker) return;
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
