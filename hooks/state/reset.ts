import { replaceGlobalContext } from '../../src/context/global-context';
import { resetMonoStore } from './mono-store';

/**
 * Empties the global context at once, with the process-scoped hooks, the mocks and `MonoContext`.
 * The promise is for their cleanups.
 *
 * @example
 * beforeEach(resetGlobalContext);
 */
export function resetGlobalContext(): Promise<void> {
  resetMonoStore();
  return replaceGlobalContext();
}
