import { invalid, isObject } from '../../src/util/checks';
import type { Hook, SettableUpdater } from '../../src/hook/types';
import { parseCookies } from './cookies';
import type { RequestHeaders } from './current';
import { createPartHook } from './part';

type State = { headers: RequestHeaders };

const [use, update] = createPartHook(
  'useHeaders',
  'headers',
  (request) => request?.view.headers() ?? {},
  lowerCased,
);

/** The request's headers, by lower-case name. `{}` outside a request. */
export const useHeaders: Hook<State, [], RequestHeaders> = use;

/**
 * Replaces the headers that hooks see in this context. Names may be in any letter case.
 *
 * @example
 * updateHeaders({ headers: { authorization: 'Bearer test' } });
 */
export const updateHeaders: SettableUpdater<State> = update;

/** The `Authorization` header. */
export function useAuthorizationHeader(): string | undefined {
  const header: string | string[] | undefined = useHeaders().authorization;
  return Array.isArray(header) ? header[0] : header;
}

/** The token of an `Authorization: Bearer <token>` header. */
export function useBearerToken(): string | undefined {
  return /^bearer[ \t]+(\S+)$/i.exec(useAuthorizationHeader()?.trim() ?? '')?.[1];
}

/** The request's cookies by name. */
export function useCookies(): Record<string, string | undefined> {
  return parseCookies([useHeaders().cookie].flat().join('; '));
}

/** Headers as a plain object with lower-case names, from an object or a `Headers`. */
export function lowerCased(headers: RequestHeaders | Headers): RequestHeaders {
  if (!isObject(headers))
    throw invalid('The headers given to a hook', 'an object or a Headers', headers);
  const entries: [string, RequestHeaders[string]][] =
    Symbol.iterator in headers ? [...(headers as unknown as Headers)] : Object.entries(headers);
  return Object.fromEntries(entries.map(([name, value]) => [name.toLowerCase(), value]));
}
