import { closedError } from '../context/cleanup';
import { checkCycle } from '../rules/cycles';
import { checkUse, fallBack, globalContext } from '../rules/loss';
import { checkReplacement } from '../rules/replacement';
import { checkSharing } from '../rules/sharing';
import { definitionOf, type Definition, type Stateful } from '../shared/definition';
import { storage, type Context, type Frame } from '../shared/frames';
import { processState } from '../shared/process-state';
import { findSlot, setSlot } from '../shared/slots';
import { isPromise } from '../util/promises';
import { createPlainly, createState, dataOf } from './data';
import { exposeSlots } from './open-slots';

/** The state of a hook as the running code sees it, made on first use. */
export function readState(hook: Definition, frame: Frame | undefined): unknown {
  if (isPlain(hook, frame)) {
    const slot = findSlot(frame, hook.key);
    if (slot === undefined) return createPlainly(hook, frame);
    if (!slot.disposed) return slot.state;
  }
  const found = homeOf(hook, frame);
  const home = found ?? globalContext(frame);
  const slot = findSlot(home, hook.key);
  const access = slot === undefined && dataOf(hook) ? 'make' : 'read';
  if (!found) fallBack(hook, frame, access);

  const isContext = home.kind === 'context' || home.kind === 'global';
  if (isContext && hook.dispose && (home.closed || slot?.disposed))
    throw closedError(hook.name, home);
  if (home.kind !== 'global') checkUse(hook, frame, home, access);
  if (!isContext) return slot?.state;

  if (frame !== home && isPromise(slot?.state)) checkCycle(hook, frame);
  const state = slot ? slot.state : createState(hook, home, frame);
  if (processState.strict && frame && frame !== home) checkSharing(hook, frame, home, !slot);
  return state;
}

/** The state of a hook if it has one. Runs no `data`, and does not count as a fallback. */
export function peekState<State>(use: Stateful<State>): State | undefined {
  const hook = definitionOf(use);
  const frame = storage.getStore();
  const home = isPlain(hook, frame) ? frame : (homeOf(hook, frame) ?? globalContext(frame));
  return findSlot(home, hook.key)?.state as State | undefined;
}

/** Stores a hook's state. `isDerived` if a function has made it from the present one. */
export function writeState(
  hook: Definition,
  frame: Frame | undefined,
  state: unknown,
  isDerived: boolean,
): void {
  const home = isPlain(hook, frame) ? frame : homeOfUpdate(hook, frame);
  const before = processState.strict && findSlot(home, hook.key)?.state;
  const slot = setSlot(home, hook.key, state);
  exposeSlots(home);
  if (processState.strict) checkReplacement(hook, home, slot, before, isDerived);
}

function homeOfUpdate(hook: Definition, frame: Frame | undefined): Frame {
  let home = frame;
  while (home !== undefined && !keeps(home, hook)) home = home.parent;
  if (!home)
    return hook.scope === 'process' ? globalContext(frame) : fallBack(hook, frame, 'update');
  checkUse(hook, frame, home, 'update');
  return home;
}

/** The usual case, in which no rule applies: the code is right in an open context of its own. */
function isPlain(hook: Definition, frame: Frame | undefined): frame is Context & { closed: false } {
  return (
    frame?.kind === 'context' &&
    !frame.closed &&
    frame.parent === undefined &&
    hook.scope === 'context' &&
    processState.observer === undefined
  );
}

/** Whether an update of `hook` stops at this frame. */
function keeps(frame: Frame, hook: Definition): boolean {
  if (frame.kind === 'context') return hook.scope === 'context';
  return frame.kind === 'override' && findSlot(frame, hook.key) !== undefined;
}

/** The frame that has the hook's state, else the context in which to make it. */
function homeOf(hook: Definition, frame: Frame | undefined): Frame | undefined {
  let context: Frame | undefined;
  for (let at = frame; at !== undefined; at = at.parent) {
    // A context that inherits shares everything but the hooks that need cleaning up.
    if (!keeps(at, hook) || (context && hook.dispose && at.kind === 'context')) continue;
    if (findSlot(at, hook.key)) return at;
    context = at;
  }
  return hook.scope === 'process' ? globalContext(frame) : context;
}
