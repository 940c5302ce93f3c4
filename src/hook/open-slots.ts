import type { Context, Frame } from '../shared/frames';
import { processState } from '../shared/process-state';

/** Lets reads go straight to the slots of an open context, and says whether they may. */
export function exposeSlots(frame: Frame | undefined): frame is Context & { closed: false } {
  // Compat 47c21bb: it would not take `openSlots` away when it closes a context of its own.
  if (frame?.kind !== 'context' || frame.closed || frame.startedAt === undefined) return false;
  if (processState.observer !== undefined) return false;
  frame.openSlots = frame.slots;
  return true;
}
