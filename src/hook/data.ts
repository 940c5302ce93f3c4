import { addCleanup } from '../context/cleanup';
import { checkCycle, enterCall, leaveCall, runningData } from '../rules/cycles';
import type { Definition } from '../shared/definition';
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
import { findSlot, removeSlot, setSlot, type Slot } from '../shared/slots';
import { isPromise } from '../util/promises';
import { exposeSlots } from './open-slots';

// Makes a hook's state with its `data`, once state.ts has found the context to keep it in.

export function dataOf(hook: Definition): Definition['data'] {
  const { mocks } = processState;
  return (mocks.size > 0 ? mocks.get(hook.key) : undefined) ?? hook.data;
}

/**
 * A frame around `data` follows its promise, and since Node 24 costs two copies of a Map. So a hook
 * whose `data` has never given a promise gets none, unless a rule or another hook needs it.
 */
export function createPlainly(hook: Definition, context: Context): unknown {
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

export function createState(
  hook: Definition,
  context: Context,
  caller: Frame | undefined,
): unknown {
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
