import { lowerCased } from '../hooks/request/headers';
import type { RequestHeaders, RequestView } from '../hooks/request/current';
import { newScope, runScope } from '../hooks/transactions/scope';
import { TEST_SEAM, type TestSeam } from '../hooks/transactions/transactions';
import {
  aName,
  anything,
  checkFunction,
  checkOptions,
  invalid,
  isObject,
  misuse,
} from '../src/checks';
import { runAndClose } from '../src/context';
import { definitionOf, type Stateful } from '../src/definition';
import { runInGlobalContext } from '../src/global-context';
import { processState } from '../src/process-state';
import { removeSlot } from '../src/slots';
import { Lifecycle } from './lifecycle/lifecycle';
import { parseQuery, toDetails } from '../hooks/request/url';

/** The request that `runWithRequest` pretends to serve. */
export interface TestRequest {
  /** Default: `GET`. */
  method?: string | undefined;
  /** The path and query. Default: `/`. */
  url?: string | undefined;
  headers?: RequestHeaders | Headers | undefined;
  params?: Record<string, string> | undefined;
  /** The body as a parser would give it. */
  body?: unknown;
}

/** Calls `fn` in a fresh context in which the request hooks see `request`. Needs no server. */
export async function runWithRequest<Result>(
  request: TestRequest,
  fn: () => Result,
): Promise<Awaited<Result>> {
  checkOptions('runWithRequest', request, {
    method: aName,
    url: aName,
    headers: ['an object', isObject],
    params: ['an object', isObject],
    body: anything,
  });
  checkFunction('The second argument of runWithRequest', fn);
  const { method = 'GET', url = '/', params = {}, body } = request;
  const headers = lowerCased(request.headers ?? {});
  const query = parseQuery(url);
  const view: RequestView = {
    framework: 'test',
    native: request,
    key: request,
    parses: true,
    headers: () => headers,
    details: () => toDetails(method.toUpperCase(), url, undefined),
    query: () => query,
    params: () => params,
    parsedBody: () => body,
    hasBody: () => false,
    readBytes: async () => new Uint8Array(),
  };
  return await runAndClose(new Lifecycle(view, {}).context, fn);
}

/** Replaces a hook's `data` in every context, real requests too, until `resetGlobalContext()`. */
export function mockHook<State>(hook: Stateful<State>, data: NoInfer<() => State>): void {
  const { key } = definitionOf(hook, 'mockHook');
  checkFunction('The second argument of mockHook', data);
  processState.mocks.set(key, data);
  // The test, or a process-scoped hook, may have made its state already.
  removeSlot(processState.global, key);
}

/**
 * Puts all code that uses `transactions`, in any context, in one transaction, in which its own
 * become savepoints. Resolves to the function that rolls it back.
 */
export async function beginTestTransaction(transactions: {
  useDb: () => unknown;
}): Promise<() => Promise<void>> {
  const seam = (transactions?.useDb as { [TEST_SEAM]?: TestSeam } | undefined)?.[TEST_SEAM];
  if (!seam) {
    throw invalid(
      'The argument of beginTestTransaction',
      'what createTransactionHook returned',
      transactions,
    );
  }
  if (seam.scope) {
    throw misuse(
      'beginTestTransaction found the last one still open. Await its rollback in afterEach.',
    );
  }

  // Drivers roll back when their callback rejects, so the callback waits for the word to do so.
  const rolledBack = new Error('The test transaction was rolled back.');
  let rollBack!: (reason: Error) => void;
  const untilRollback = new Promise<never>((_, reject) => (rollBack = reject));
  let onOpen!: () => void;
  const opened = new Promise<void>((resolve) => (onOpen = resolve));

  const { driver } = seam;
  const hold = (tx: unknown): Promise<never> => {
    seam.scope = newScope(tx);
    onOpen();
    return runScope(seam.scope, () => untilRollback);
  };
  const ended = runInGlobalContext(async () => {
    try {
      await driver.transaction(driver.client(), hold, undefined);
    } catch (error) {
      if (error !== rolledBack) throw error;
    } finally {
      seam.scope = undefined;
    }
  });

  await Promise.race([opened, ended]);
  return () => {
    rollBack(rolledBack);
    return ended;
  };
}
