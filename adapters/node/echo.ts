import type { ServerResponse } from 'node:http';
import { wrapMethod } from '../../src/util/methods';
import type { Lifecycle } from '../lifecycle/lifecycle';

/** Sets the header last of all: the id may be updated, and Koa clears the headers on an error. */
export function echoId(lifecycle: Lifecycle, res: ServerResponse): void {
  // A faulty `generate` fails here, where the framework can answer for it. Any other id is left
  // open, since a later mount may say where it comes from.
  const { generateId, isAutomatic } = lifecycle.settings;
  if (generateId && !isAutomatic) lifecycle.echo();
  wrapMethod(res, 'writeHead', (args, call) => {
    if (!lifecycle.settings.echoId || res.headersSent) return call();
    const [name, value] = lifecycle.echo();
    // After any setHeader, Node 20 keeps only the last of a list's repeated headers.
    if (!args.some(Array.isArray)) res.setHeader(name, value);
    return call(args.map((arg) => withValue(arg, name, value)));
  });
}

/** Headers given to `writeHead` win, and those of a relayed response may have another's id. */
function withValue(headers: unknown, name: string, value: string): unknown {
  if (Array.isArray(headers)) {
    const isFlat = !Array.isArray(headers[0]);
    const pairs: unknown[][] = isFlat
      ? headers.flatMap((key, at) => (at % 2 ? [] : [[key, headers[at + 1]]]))
      : headers;
    const all = [...pairs.filter(([key]) => String(key).toLowerCase() !== name), [name, value]];
    return isFlat ? all.flat() : all;
  }
  return Object.hasOwn(Object(headers), name) ? { ...(headers as object), [name]: value } : headers;
}
