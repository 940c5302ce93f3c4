import { AsyncLocalStorage } from 'node:async_hooks';
import { now } from '../util/timers';
import type { Definition } from './definition';
import type { Outcome } from './outcome';
import { singleton } from './singleton';
import type { Slot, Slots } from './slots';

// The AsyncLocalStorage holds a frame, and a hook looks for its state from there up through the
// parents. Frames are plain data, so that every copy of the package can work on the others'.

interface BaseFrame extends Slots {
  readonly parent: Frame | undefined;
  /** What the context was opened for, such as a request. Its child frames repeat it. */
  readonly source: unknown;
}

export type Cleanup = () => unknown;

/** Owns states and cleanups. It has a parent only when it inherits. */
export interface Context extends BaseFrame {
  readonly kind: 'context' | 'global';
  cleanups: Cleanup[] | undefined;
  /** The work given to `waitUntil`. These promises never reject. */
  pending: Set<Promise<unknown>> | undefined;
  closed: boolean;
  /** `slots` again, but gone at the close, so that a read needs no other test. */
  openSlots: Slot[] | undefined;
  /** By `now()`. Compat 47c21bb: its contexts have none. */
  readonly startedAt: number;
  /** Set when its work is over, if anything is left to ask. */
  outcome?: Outcome;
  /** Set while code that is known to be its own runs after the close. */
  excused?: boolean | undefined;
}

/** Surrounds a hook's `data`, and all that it starts. */
export interface DataFrame extends BaseFrame {
  readonly kind: 'data';
  /** The hook being made, until `data` has returned and its promise has settled. */
  making: Definition | undefined;
  /** The `data` that asked for this hook, for the same span. */
  dependent: DataFrame | undefined;
  cleanup: Cleanup | undefined;
}

/** Holds the one state of a `withHook`, or marks `runInGlobalContext` or a request with no adapter. */
interface PlainFrame extends BaseFrame {
  readonly kind: 'override' | 'outside' | 'unseen';
  /** For an override whose state comes to an end, as a transaction does. */
  isOver?: () => boolean;
}

export type Frame = Context | DataFrame | PlainFrame;

// Exactly one: on Node 20 and 22 every live AsyncLocalStorage slows every await.
export const storage = singleton('storage', () => new AsyncLocalStorage<Frame | undefined>());

export function newContext(kind: Context['kind'], parent?: Frame, source?: unknown): Context {
  return {
    kind,
    parent,
    source,
    slots: undefined,
    cleanups: undefined,
    pending: undefined,
    closed: false,
    openSlots: undefined,
    startedAt: now(),
  };
}

export function markClosed(context: Context): void {
  context.closed = true;
  context.openSlots = undefined;
}

export function newFrame(kind: PlainFrame['kind'], parent?: Frame): PlainFrame {
  return { kind, parent, source: parent?.source, slots: undefined };
}

/** The nearest frame of a kind, from `frame` upwards. */
export function nearest<Kind extends Frame['kind']>(
  kind: Kind,
  frame: Frame | undefined,
): (Frame & { kind: Kind }) | undefined {
  while (frame !== undefined && frame.kind !== kind) frame = frame.parent;
  return frame as (Frame & { kind: Kind }) | undefined;
}

export function isWithin(frame: Frame | undefined, home: Frame): boolean {
  while (frame !== undefined && frame !== home) frame = frame.parent;
  return frame !== undefined;
}

/** Runs `fn` in `home`, keeping any override or inheriting context that the caller has on it. */
export function runWithin<Result>(home: Frame, fn: () => Result): Result {
  return isWithin(storage.getStore(), home) ? fn() : storage.run(home, fn);
}

/** Runs `fn` in no context, so that the timers and sockets it makes keep none alive. */
export function runDetached<Result>(fn: () => Result): Result {
  return storage.run(undefined, fn);
}
