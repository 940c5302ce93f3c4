/** One hook's state in one frame. */
export interface Slot {
  key: symbol | undefined;
  state: unknown;
  disposed: boolean;
  readonly next: Slot | undefined;
}

/**
 * Most contexts use a handful of hooks, and for those a list is cheaper than a Map, both to make
 * and to search. The index keeps a context with many hooks from slowing down.
 */
export interface Slots {
  slots: Slot | undefined;
  index: Map<symbol | undefined, Slot> | undefined;
}

const LONGEST_LIST = 12;

export function findSlot(holder: Slots, key: symbol): Slot | undefined {
  if (holder.index !== undefined) return holder.index.get(key);
  let slot = holder.slots;
  while (slot !== undefined && slot.key !== key) slot = slot.next;
  return slot;
}

export function setSlot(holder: Slots, key: symbol, state: unknown): Slot {
  const existing = findSlot(holder, key);
  if (existing !== undefined) {
    existing.state = state;
    return existing;
  }
  const slot: Slot = { key, state, disposed: false, next: holder.slots };
  holder.slots = slot;
  if (holder.index !== undefined) holder.index.set(key, slot);
  else if (lengthOf(slot) > LONGEST_LIST) holder.index = indexOf(slot);
  return slot;
}

export function removeSlot(holder: Slots, key: symbol): void {
  const slot = findSlot(holder, key);
  if (slot !== undefined) slot.key = undefined;
  holder.index?.delete(key);
}

function lengthOf(first: Slot): number {
  let length = 0;
  for (let slot: Slot | undefined = first; slot; slot = slot.next) length++;
  return length;
}

function indexOf(first: Slot): Slots['index'] {
  const index: Slots['index'] = new Map();
  for (let slot: Slot | undefined = first; slot; slot = slot.next) index.set(slot.key, slot);
  return index;
}
