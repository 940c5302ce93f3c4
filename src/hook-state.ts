import { types } from 'node:util';
import { addCleanup, closedError } from './cleanup';
import { checkCycle, enterCall, leaveCall, runningData } from './cycles';
import { definitionOf, type Definition, type Stateful } from './definition';
import { fallBack, globalContext } from './fallback';
import { nearest, storage, type Context, type DataFrame, type Frame } from './frames';
import { realm } from './realm';
import { findSlot, setSlot, type Slot } from './slots';

/** The state of a hook as the running code sees it, made on first use. */
export function readState(hook: Definition, frame: Frame | undefined): unknown {
  const holder = holderOf(hook, frame) ?? fallBack(hook, frame);
  const slot = findSlot(holder, hook.key);
  if (holder.kind !== 'context' && holder.kind !== 'global') return slot?.state;

  if (hook.dispose && (holder.closed || slot?.disposed)) throw closedError(hook.name);
  if (slot === undefined) return createState(hook, holder, frame);
  if (frame !== holder && types.isPromise(slot.state)) checkCycle(hook, frame);
  return slot.state;
}

/** The state of a hook if it has one. Runs no `data`, and does not count as a fallback. */
export function peekState<State>(use: Stateful<State>): State | undefined {
  const hook = definitionOf(use);
  const frame = storage.getStore();
  const holder = holderOf(hook, frame) ?? globalContext(frame);
  return findSlot(holder, hook.key)?.state as State | undefined;
}

export function writeState(hook: Definition, frame: Frame | undefined, state: unknown): void {
  let holder = frame;
  while (holder !== undefined && !keeps(holder, hook)) holder = holder.parent;
  holder ??= hook.scope === 'process' ? globalContext(frame) : fallBack(hook, frame);
  setSlot(holder, hook.key, state);
}

/** Whether an update of `hook` stops at this frame. */
function keeps(frame: Frame, hook: Definition): boolean {
  if (frame.kind === 'context') return hook.scope === 'context';
  return frame.kind === 'override' && findSlot(frame, hook.key) !== undefined;
}

/** The frame that has the hook's state, else the context in which to make it. */
function holderOf(hook: Definition, frame: Frame | undefined): Frame | undefined {
  let owner: Frame | undefined;
  for (let at = frame; at !== undefined; at = at.parent) {
    // A context that inherits shares everything but the hooks that need cleaning up.
    if (!keeps(at, hook) || (owner && hook.dispose && at.kind === 'context')) continue;
    if (findSlot(at, hook.key)) return at;
    owner = at;
  }
  return hook.scope === 'process' ? globalContext(frame) : owner;
}

function createState(hook: Definition, owner: Context, caller: Frame | undefined): unknown {
  const data = realm.mocks.get(hook.key) ?? hook.data;
  if (!data) return undefined;
  checkCycle(hook, caller);

  // The frame hangs from the owner, not from the caller, so `data` sees no override.
  const parent = owner.kind === 'context' ? owner : globalParent(hook, caller);
  const frame: DataFrame = {
    kind: 'data',
    parent,
    source: parent?.source,
    slots: undefined,
    making: hook,
    dependent: runningData(caller),
    cleanup: undefined,
  };
  const finish = (): void => {
    frame.making = frame.dependent = frame.cleanup = undefined;
  };

  let state: unknown;
  enterCall(hook);
  try {
    state = storage.run(frame, data);
    const slot = setSlot(owner, hook.key, state);
    if (hook.dispose) {
      frame.cleanup = disposer(hook.dispose, slot);
      addCleanup(owner, frame.cleanup, caller);
    }
    return state;
  } finally {
    leaveCall();
    if (types.isPromise(state)) state.then(finish, finish);
    else finish();
  }
}

/** A deliberate use of the global context stays deliberate in `data`, and a lost one stays lost. */
function globalParent(hook: Definition, caller: Frame | undefined): Frame | undefined {
  const outside = hook.scope === 'context' ? nearest('outside', caller) : undefined;
  return nearest('global', caller) ?? outside;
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
