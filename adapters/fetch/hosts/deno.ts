import { readInternal } from '../../../src/util/internals';
import type { Host } from './host';
import { node } from './node';

interface InnerResponse {
  body: { streamOrStatic: unknown } | null;
  bodyDecoded?: boolean;
  headerList?: [string, string][];
}

export const deno: Host = {
  closesRequests: true,
  abortsEveryRequest: true,

  bodyKind(response) {
    if (readInternal(response, 'serve fast body')) return 'whole';
    const body = readInternal<InnerResponse>(response, 'response')?.body?.streamOrStatic;
    if (!(body instanceof ReadableStream) || body.locked) return 'whole';
    return response.url ? 'watched' : 'relayed';
  },

  initOf(response) {
    const inner = readInternal<InnerResponse>(response, 'response');
    if (!inner) return node.initOf(response);
    // Deno sends the names in the order and the letter case of its list.
    const pairs = inner.headerList ?? [...response.headers];
    // It corrects these for a body that its `fetch` has unpacked, but only on the original.
    const isStale = (name: string): boolean =>
      Boolean(inner.bodyDecoded) && /^content-(encoding|length)$/i.test(name);
    const { status, statusText } = response;
    return { status, statusText, headers: pairs.filter(([name]) => !isStale(name)) };
  },
};
