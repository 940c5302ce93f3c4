import type { RequestDetails, RequestHeaders, RequestView } from './current';
import { parseQuery } from './url';

interface Parts {
  headers: RequestHeaders;
  details: () => RequestDetails;
  params?: Record<string, string> | undefined;
  body?: unknown;
}

/** The view of a request that is all there, and has no stream behind it. */
export function fixedView(framework: string, native: object, parts: Parts): RequestView {
  const { headers, details, params = {}, body } = parts;
  const query = parseQuery(details().url);
  return {
    framework,
    native,
    key: native,
    parses: true,
    headers: () => headers,
    details,
    query: () => query,
    params: () => params,
    parsedBody: () => body,
    hasBody: () => false,
    readBytes: async () => new Uint8Array(),
  };
}
