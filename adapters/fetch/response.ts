import { host } from './hosts/index';

/** Not by `instanceof` alone: @hono/node-server 1 replaces the class, and `fetch` keeps the old. */
export function isResponse(value: unknown): value is Response {
  return value instanceof Response || Object.prototype.toString.call(value) === '[object Response]';
}

/** Sets a header on the response itself if it can, else on a copy. */
export function withHeader(response: Response, name: string, value: string): Response {
  try {
    // These have no body, so an application may hand the same one to every request.
    if (response.status !== 204 && response.status !== 304) {
      response.headers.set(name, value);
      return response;
    }
  } catch {
    // The headers of a redirect, and of a response from fetch, are immutable.
  }
  const copy = copyOf(response, response.body, host.initOf(response));
  copy.headers.set(name, value);
  return copy;
}

/** A copy with another body, and with whatever the application or a framework has attached. */
export function copyOf(
  response: Response,
  body: ReadableStream | null,
  init: ResponseInit,
): Response {
  const attached = Object.entries(response).filter(([name]) => !(name in Response.prototype));
  return Object.assign(new Response(body, init), Object.fromEntries(attached));
}
