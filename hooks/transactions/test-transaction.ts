import { aBoolean, checkOptions, invalid, misuse } from '../../src/checks';
import { runInGlobalContext } from '../../src/global-context';
import { traitsOf } from './driver';
import type { Scope } from './scope';
import { transact } from './transact';
import { TEST_SEAM, type TestSeam } from './transactions';

type RollBack = () => Promise<void>;

/** The rollback of the nested test transaction that a test transaction has open. */
const inner = new WeakMap<Scope<unknown>, RollBack>();

/**
 * Puts all code that uses `transactions`, in any context, in one transaction, in which its own
 * become savepoints. With `nested`, opens a savepoint in the test transaction that is open.
 * Resolves to the function that rolls it back.
 */
export async function beginTestTransaction(
  transactions: { useDb: () => unknown },
  options: { nested?: boolean | undefined } = {},
): Promise<() => Promise<void>> {
  const seam = seamOf(transactions);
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
      current: seam.current ?? (() => undefined),
      // The first release has none, and no packaged driver that would ask.
      nest: seam.nest!,
      body: (scope) => (onOpen(scope), word),
    });
    if ('error' in ending && ending.error !== rolledBack) throw ending.error;
  });
  // It stays set if the driver gives up, so that the test's later writes fail and are not saved.
  const scope = (seam.scope = (await Promise.race([opened, ended]))!);

  let rollingBack: Promise<void> | undefined;
  const rollBack = async (): Promise<void> => {
    await inner
      .get(scope)?.()
      .catch(() => {});
    giveWord(rolledBack);
    await ended.finally(() => (seam.scope = parent));
  };
  const once: RollBack = () => (rollingBack ??= rollBack());
  if (parent) inner.set(parent, once);
  return once;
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
