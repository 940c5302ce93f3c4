import type { Hook, SettableUpdater } from '../../src/hook/types';
import { createSubject } from '../../src/rules/loss';
import { useView, type RequestDetails } from './current';
import { createPartHook } from './part';

type Query = Record<string, unknown>;
type Params = Record<string, string>;
/** From a public type, so that an application's own declarations can spell it. */
type Stateful<State> = Pick<Hook<State>, '~state' | '~states'>;
type Details = RequestDetails | undefined;

const query = createPartHook('useQuery', 'query', (request) => request?.view.query() ?? {});
const params = createPartHook('useParams', 'params', (request) => request?.view.params() ?? {});
const details = createPartHook('useRequest', 'request', (request) => request?.view.details());

/** The request's query, as it is at the time of the call. `{}` outside a request. */
export const useQuery = query[0] as (<Shape = Query>() => Shape) & Stateful<{ query: Query }>;

/** Replaces the query that hooks see in this context. */
export const updateQuery: SettableUpdater<{ query: Query }> = query[1];

/** The route's parameters, as they are at the time of the call. `{}` outside a request. */
export const useParams = params[0] as (<Shape = Params>() => Shape) & Stateful<{ params: Params }>;

/** Replaces the route parameters that hooks see in this context. */
export const updateParams: SettableUpdater<{ params: Params }> = params[1];

/** The request's method, URL, path and client address. `undefined` outside a request. */
export const useRequest: (() => Details) & Stateful<{ request: Details }> = details[0];

/** Replaces what `useRequest` returns in this context. */
export const updateRequest: SettableUpdater<{ request: Details }> = details[1];

const USE_ROUTE = createSubject('useRoute');

/** The pattern of the matched route with its prefixes, such as `/items/:id`, if there is one. */
export function useRoute(): string | undefined {
  return useView(USE_ROUTE)?.route?.();
}
