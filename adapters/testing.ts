import type { RequestDetails, RequestHeaders } from '../hooks/request/current';
import { fixedView } from '../hooks/request/fixed';
import { lowerCased } from '../hooks/request/headers';
import { toDetails } from '../hooks/request/url';
import { runAndClose } from '../src/context/context';
import { definitionOf, type Stateful } from '../src/shared/definition';
import { processState } from '../src/shared/process-state';
import { removeSlot } from '../src/shared/slots';
import { aName, anything, checkFunction, checkOptions, isObject } from '../src/util/checks';
import { Lifecycle } from './lifecycle/lifecycle';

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

/**
 * Calls `fn` in a fresh context in which the request hooks see `request`. Needs no server.
 *
 * @example
 * await runWithRequest({ params: { id: '7' } }, showOrder);
 */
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
  const { method = 'GET', url = '/', params, body } = request;
  const headers = lowerCased(request.headers ?? {});
  const details = (): RequestDetails => toDetails(method.toUpperCase(), url, undefined);
  const view = fixedView('test', request, { headers, details, params, body });
  return await runAndClose(new Lifecycle(view, {}).context, fn);
}

/**
 * Replaces a hook's `data` in every context, real requests too, until `resetGlobalContext()`.
 *
 * @example
 * mockHook(useUser, () => ({ id: 1 }));
 */
export function mockHook<State>(hook: Stateful<State>, data: NoInfer<() => State>): void {
  const { key } = definitionOf(hook, 'mockHook');
  checkFunction('The second argument of mockHook', data);
  processState.mocks.set(key, data);
  // The test, or a process-scoped hook, may have made its state already.
  removeSlot(processState.global, key);
}

export { beginTestTransaction } from '../hooks/transactions/test-transaction';
export { checkIsolation } from './isolation/check';
