import { groupPairs } from '../body/parse';
import type { RequestDetails } from './current';

export function toDetails(method: string, target: string, ip: string | undefined): RequestDetails {
  // Fetch requests, and those made through a proxy, name the host as well.
  const url = target.replace(/^[a-z][a-z\d+.-]*:\/\/[^/?#]*\/?/i, '/');
  return { method, url, path: url.split(/[?#]/, 1)[0]!, ip };
}

export function parseQuery(url: string): Record<string, string | string[]> {
  return groupPairs(new URLSearchParams(/\?[^#]*/.exec(url)?.[0]));
}
