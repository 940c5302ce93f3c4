import { createHook } from '../../src/hook/create-hook';
import { peekState } from '../../src/hook/state';
import { useCount } from './count';
import {
  emptyRecord,
  merge,
  snapshot,
  storedValue,
  type StateInfo,
  type StateUpdate,
} from './snapshots';

/** Augment this interface to type `useState` and `updateState` without a generic. */
export interface HookState {}

type DefaultState = keyof HookState extends never ? Record<string, unknown> : HookState;

const [useRecord, updateRecord] = createHook({
  name: 'useState',
  key: 'hookscope.state',
  data: emptyRecord,
});

/** A snapshot of this context's stored values, its keyed counts and the two timestamps. */
export function useState<State extends object = DefaultState>(): State & StateInfo {
  return snapshot<State>(useRecord(), peekState(useCount));
}

/** One stored value, or `undefined`. It makes no snapshot. */
export function useStateValue<Key extends keyof DefaultState>(
  key: Key,
): DefaultState[Key] | undefined {
  return storedValue(useRecord(), key) as DefaultState[Key] | undefined;
}

/**
 * Merges values into this context's state and returns the new snapshot.
 *
 * @example
 * updateState({ plan: 'pro' }).plan; // 'pro'
 */
export function updateState<State extends object = DefaultState>(
  update: StateUpdate<NoInfer<State>, HookState>,
): State & StateInfo {
  const values = typeof update === 'function' ? update(useState<State>()) : update;
  const record = merge('updateState', useRecord(), values);
  updateRecord.set(record);
  return snapshot<State>(record, peekState(useCount));
}

/** Forgets the stored values, and keeps the counts. */
export function resetState(): void {
  updateRecord(emptyRecord());
}
