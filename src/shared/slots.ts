/** One hook's state in one frame. */
export interface Slot {
  readonly key: symbol;
  state: unknown;
  disposed?: true;
  /** Whether an update has given a user or a tenant. Kept only with `strict`. */
  isPersonal?: true;
}

/**
 * The states of a frame, in the order of their first use. A Map costs more to make and to read, and
 * an array by hook number grows with every hook that is defined. This list is searched only when
 * a hook is not where it was last time, and similar requests use their hooks in the same order.
 */
export interface Slots {
  slots: Slot[] | undefined;
}

/** Where a hook's slot is, or -1. */
export function positionOf({ slots }: Slots, key: symbol): number {
  let position = (slots?.length ?? 0) - 1;
  while (position >= 0 && slots![position]!.key !== key) position--;
  return position;
}

export function findSlot(frame: Slots, key: symbol): Slot | undefined {
  const position = positionOf(frame, key);
  return position < 0 ? undefined : frame.slots![position];
}

export function setSlot(frame: Slots, key: symbol, state: unknown): Slot {
  let slot = findSlot(frame, key);
  if (slot !== undefined) slot.state = state;
  else if (frame.slots === undefined) frame.slots = [(slot = { key, state })];
  else frame.slots.push((slot = { key, state }));
  return slot;
}

export function removeSlot(frame: Slots, key: symbol): void {
  frame.slots = frame.slots?.filter((slot) => slot.key !== key);
}
