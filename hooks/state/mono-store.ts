import { singleton } from '../../src/shared/singleton';
import type { Counts } from './counts';
import { emptyRecord, type StateRecord } from './snapshots';

/** The state of `MonoContext`. It stands apart from the contexts, because a browser has none. */
interface MonoStore {
  counts: Counts;
  record: StateRecord;
}

const empty = (): MonoStore => ({ counts: { count: 0 }, record: emptyRecord() });

export const monoStore = singleton('mono', empty);

export function resetMonoStore(): void {
  Object.assign(monoStore, empty());
}
