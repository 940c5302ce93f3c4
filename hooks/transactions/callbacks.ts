import { keepOpen } from '../../src/context/cleanup';
import { openContext, runAndClose } from '../../src/context/context';
import { reportError } from '../../src/rules/config';
import { nearest, storage } from '../../src/shared/frames';
import { checkFunction } from '../../src/util/checks';
import { runEagerly } from '../../src/util/promises';
import { endedError, hasEnded, type Callback, type Scope } from './scope';

/** Has `fn` run after the commit or the rollback of `scope`. With no scope, there is only a commit. */
export function addCallback(
  scope: Scope<unknown> | undefined,
  on: Callback['on'],
  fn: () => unknown,
): void {
  const caller = on === 'commit' ? 'afterCommit' : 'afterRollback';
  checkFunction(`The argument of ${caller}`, fn);
  if (hasEnded(scope)) throw endedError(caller);
  const frame = storage.getStore();
  scope?.callbacks.push({ on, fn, frame });
  if (scope || on === 'rollback') return;
  const context = nearest('context', frame);
  if (context) keepOpen(context, runEagerly(fn));
  else runEagerly(fn).catch(reportError);
}

/** Calls each through `run`, with the overrides and the states of the code that registered it. */
export async function runCallbacks(
  callbacks: Callback[],
  run: (fn: () => unknown) => Promise<unknown>,
): Promise<void> {
  for (const { frame, fn } of callbacks) {
    const context = nearest('context', frame);
    // A child context may have closed before the transaction ended. Another then reads through it.
    const isGone = context?.closed && context !== nearest('context', storage.getStore());
    const running = isGone
      ? runAndClose(openContext(frame!.source, frame), () => run(fn))
      : storage.run(frame, run, fn);
    await running.catch(reportError);
  }
}
