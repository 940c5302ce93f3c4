import { addCleanup, closedError } from '../context/cleanup';
import { checkCycle, enterCall, leaveCall, runningData } from '../rules/cycles';
import { definitionOf, type Definition, type Stateful } from '../shared/definition';
import { checkUse, fallBack, globalContext } from '../rules/loss';
import { checkReplacement } from '../rules/replacement';
import { checkSharing } from '../rules/sharing';
import {
  nearest,
  newFrame,
  storage,
  type Cleanup,
  type Context,
  type DataFrame,
  type Frame,
} from '../shared/frames';
import { processState } from '../shared/process-state';
import { isPromise } from '../util/promises';
import { findSlot, removeSlot, setSlot, type Slot } from '../shared/slots';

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

/** Lets reads go straight to the slots of an open context, and says whether they may. */
export function exposeSlots(frame: Frame | undefined): frame is Context & { closed: false } {
  // Compat 47c21bb: it would not take `openSlots` away when it closes a context of its own.
  if (frame?.kind !== 'context' || frame.closed || frame.startedAt === undefined) return false;
  if (processState.observer !== undefined) return false;
  frame.openSlots = frame.slots;
  return true;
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

function dataOf(hook: Definition): Definition['data'] {
  const { mocks } = processState;
  return (mocks.size > 0 ? mocks.get(hook.key) : undefined) ?? hook.data;
}

/**
 * A frame around `data` follows its promise, and since Node 24 costs two copies of a Map. So a hook
 * whose `data` has never given a promise gets none, unless a rule or another hook needs it.
 */
function createPlainly(hook: Definition, context: Context): unknown {
  const { calls, mocks, strict } = processState;
  if (!hook.isSync || hook.dispose || strict || calls.length > 0 || mocks.size > 0)
    return createState(hook, context, context);
  const data = hook.data!;
  enterCall(hook);
  try {
    const { state } = setSlot(context, hook.key, data());
    exposeSlots(context);
    if (isPromise(state)) {
      hook.isSync = false;
      state.catch(() => {});
    }
    return state;
  } finally {
    leaveCall();
  }
}

function createState(hook: Definition, context: Context, caller: Frame | undefined): unknown {
  const data = dataOf(hook);
  if (!data) return undefined;
  checkCycle(hook, caller);

  // The frame hangs from the context, not from the caller, so `data` sees no override.
  const parent = context.kind === 'context' ? context : globalParent(hook, caller);
  const frame: DataFrame = {
    kind: 'data',
    parent,
    source: parent?.source,
    slots: undefined,
    making: hook,
    dependent: runningData(caller),
    cleanup: undefined,
  };
  let state: unknown;
  enterCall(hook);
  try {
    state = storage.run(frame, data);
    const slot = setSlot(context, hook.key, state);
    exposeSlots(context);
    if (data === hook.data) hook.isSync = hook.isSync !== false && !isPromise(state);
    if (hook.dispose) {
      frame.cleanup = disposer(hook.dispose, slot);
      addCleanup(context, frame.cleanup, caller);
    }
    if (hook.scope === 'process' && isPromise(state)) forgetOnFailure(context, slot, frame.cleanup);
    return state;
  } finally {
    leaveCall();
    if (isPromise(state)) finishAfter(state, frame);
    else finish(frame);
  }
}

function finish(frame: DataFrame): void {
  frame.making = frame.dependent = frame.cleanup = undefined;
}

// Apart from `createState`, so that a state which is no promise costs no closure.
function finishAfter(state: Promise<unknown>, frame: DataFrame): void {
  const onSettled = (): void => finish(frame);
  state.then(onSettled, onSettled);
}

/** A process outlives an outage, so the next use tries again. */
function forgetOnFailure(context: Context, slot: Slot, cleanup: Cleanup | undefined): void {
  const made = slot.state as Promise<unknown>;
  made.catch(() => {
    if (findSlot(context, slot.key)?.state === made) removeSlot(context, slot.key);
    const position = context.cleanups?.lastIndexOf(cleanup!) ?? -1;
    if (position >= 0) context.cleanups!.splice(position, 1);
  });
}

/** A deliberate use of the global context stays deliberate in `data`, and a lost one stays lost. */
function globalParent(hook: Definition, caller: Frame | undefined): Frame | undefined {
  const global = nearest('global', caller);
  if (global || hook.scope === 'process') return global;
  if (runningData(caller)?.making?.scope === 'process') return newFrame('outside');
  return nearest('unseen', caller) ?? nearest('outside', caller);
}

function disposer(dispose: (state: unknown) => unknown, slot: Slot): () => Promise<void> {
  // Taken now: a later update belongs to whoever gave it.
  const made = slot.state;
  return async () => {
    try {
      await Promise.resolve(made).then(dispose, () => {});
    } finally {
      slot.disposed = true;
    }
  };
}
