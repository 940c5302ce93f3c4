import type { RequestDetails } from './current';

export function toDetails(method: string, target: string, ip: string | undefined): RequestDetails {
  // Fetch requests, and those made through a proxy, name the host as well.
  const url = target.replace(/^[a-z][a-z\d+.-]*:\/\/[^/?#]*\/?/i, '/');
  return { method, url, path: url.split(/[?#]/, 1)[0]!, ip };
}

export function parseQuery(url: string): Record<string, string | string[]> {
  return groupPairs(new URLSearchParams(/\?[^#]*/.exec(url)?.[0]));
}

/** Pairs as an object, in which a repeated key has the list of its values. */
export function groupPairs(pairs: Iterable<[string, string]>): Record<string, string | string[]> {
  const groups = new Map<string, string | string[]>();
  for (const [key, value] of pairs) {
    const earlier = groups.get(key);
    if (Array.isArray(earlier)) earlier.push(value);
    else groups.set(key, earlier === undefined ? value : [earlier, value]);
  }
  return Object.fromEntries(groups);
}
