import {
  aBoolean,
  checkOptions,
  invalid,
  misuse,
  optionsOf,
  type OptionalArguments,
} from '../../src/util/checks';
import { drain } from '../../src/context/drain';
import { throwOrWarn } from '../../src/rules/loss';
import { runInGlobalContext } from '../../src/context/global-context';
import { processState } from '../../src/shared/process-state';
import { traitsOf } from './driver';
import type { Scope } from './scope';
import { transact } from './transact';
import { TEST_SEAM, type TestSeam } from './test-seam';

type RollBack = () => Promise<void>;

/** Well within a test runner's time for a hook. */
const PATIENCE_MS = 2000;

/** The rollback of the nested test transaction that a test transaction has open. */
const inner = new WeakMap<Scope<unknown>, RollBack>();

/**
 * Puts all code that uses `transactions`, in any context, in one transaction, in which its own
 * become savepoints. With `nested`, opens a savepoint in the test transaction that is open.
 * Resolves to the function that waits for the test's requests and `waitUntil` work, and rolls back.
 *
 * @example
 * beforeEach(async () => (rollBack = await beginTestTransaction(transactions)));
 * afterEach(() => rollBack());
 */
export async function beginTestTransaction(
  transactions: { useDb: () => unknown },
  ...given: OptionalArguments<{ nested?: boolean | undefined }>
): Promise<() => Promise<void>> {
  const seam = seamOf(transactions);
  const options = optionsOf(given);
  checkOptions('beginTestTransaction', options, { nested: aBoolean });
  const parent = seam.scope;
  if (parent && !options.nested) {
    throw misuse(
      'beginTestTransaction found the last one still open. Await its rollback in afterEach, or pass { nested: true }.',
    );
  }
  if (!parent && options.nested) {
    throw misuse(
      'beginTestTransaction found none to nest in. Begin one without `nested` in beforeAll.',
    );
  }

  const workBefore = await drain(0, countWork);

  // Drivers roll back when their callback rejects, so the callback waits for the word to do so.
  const rolledBack = new Error('The test transaction was rolled back.');
  let giveWord!: (reason: Error) => void;
  const word = new Promise<never>((_, reject) => (giveWord = reject));
  let onOpen!: (scope: Scope<unknown>) => void;
  const opened = new Promise<Scope<unknown>>((resolve) => (onOpen = resolve));

  const ended = runInGlobalContext(async () => {
    const ending = await transact(seam.driver, {
      parent,
      isPart: false,
      options: traitsOf(seam.driver)?.testOptions,
      terms: undefined,
      // Compat 47c21bb: its seam has neither `current` nor `nest`, and no driver that asks for `nest`.
      current: seam.current ?? (() => undefined),
      nest: seam.nest!,
      body(scope) {
        onOpen(scope);
        return word;
      },
    });
    if ('error' in ending && ending.error !== rolledBack) throw ending.error;
  });
  // It stays set if the driver gives up, so that the test's later writes fail and are not saved.
  const scope = (seam.scope = (await Promise.race([opened, ended]))!);

  let rollingBack: Promise<void> | undefined;
  const rollBack = async (): Promise<void> => {
    // Work that went on after the rollback would get the client, and its writes would stay.
    const unfinished = await drain(PATIENCE_MS, (open) => countWork(open) - workBefore);
    await inner
      .get(scope)?.()
      .catch(() => {});
    giveWord(rolledBack);
    await ended.finally(() => (seam.scope = parent));
    if (unfinished > 0) reportUnfinished();
  };
  const once: RollBack = () => (rollingBack ??= rollBack());
  if (parent) inner.set(parent, once);
  return once;
}

/** The open contexts, and what a unit test has passed to `waitUntil`. */
function countWork(open: number): number {
  return open + (processState.global.pending?.size ?? 0);
}

function reportUnfinished(): void {
  const message =
    'A test transaction was rolled back while a context or waitUntil work of its test was still ' +
    'open, so later writes of that work would stay. End the work before the rollback.';
  throwOrWarn('HOOK_TRANSACTION_ENDED', 'beginTestTransaction', message);
}

function seamOf(transactions: { useDb: () => unknown }): TestSeam {
  const seam = (transactions?.useDb as { [TEST_SEAM]?: TestSeam } | undefined)?.[TEST_SEAM];
  if (seam) return seam;
  throw invalid(
    'The argument of beginTestTransaction',
    'what createTransactionHook returned',
    transactions,
  );
}
