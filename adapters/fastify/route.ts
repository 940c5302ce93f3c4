// All that the adapter knows of Fastify's internals is here. Its public `onRoute` misses the routes
// that are declared before a plugin has loaded, as they are after a `register` with no await. So
// the adapter works on the record that Fastify 4 and 5 keep of the route on each request.

import type { IncomingMessage } from 'node:http';
import type { RequestHeaders } from '../../hooks/request/current';
import { warnOfVersion } from '../../src/rules/warnings';
import { findInternalKey, readInternal } from '../../src/util/internals';
import type { Method } from '../../src/util/methods';

// Only what is used: importing `hookscope` must not need Fastify's types.
export interface FastifyRequest {
  raw: IncomingMessage;
  headers: RequestHeaders;
  query: Record<string, unknown>;
  params: Record<string, string>;
  body: unknown;
  ip: string;
  signal: AbortSignal;
  context?: unknown;
}

/** The hooks that answer the request in place of calling `done`. */
export const REQUEST_PHASES = ['onRequest', 'preParsing', 'preValidation', 'preHandler'] as const;
export const REPLY_PHASES = [
  'preSerialization',
  'onSend',
  'onError',
  'onResponse',
  'onTimeout',
  'onRequestAbort',
] as const;

type Phase = (typeof REQUEST_PHASES)[number] | (typeof REPLY_PHASES)[number];

/** Its prototype is the handler to try next. */
export interface ErrorHandler {
  func?: Method;
}

export type Route = { [Name in Phase]?: Method[] | null } & {
  handler: Method;
  config?: { url?: string };
  handlerTimeout?: number;
  errorHandler?: ErrorHandler;
  _parserOptions: { limit: number | null };
  contentTypeParser?: {
    getParser(type: string): { asString?: boolean; bodyLimit: number } | undefined;
  };
};

const ROUTE = 'fastify.context';

export function routeOf(request: FastifyRequest): Route | undefined {
  // Early versions of Fastify 4 keep it under a plain name.
  const route = readInternal<Route>(request, ROUTE) ?? (request.context as Route | undefined);
  if (!route) warnOfVersion('HOOK_UNKNOWN_FASTIFY', 'Fastify', '4 or 5');
  return route;
}

/** The route that `reply.callNotFound()` goes on with. */
export function notFoundOf(route: Route): Route | undefined {
  return readInternal<Route | null>(route, 'fastify.404ContextKey') ?? undefined;
}

/**
 * Calls `fn` after this request's last `preParsing` hook, if Node's own stream then goes to a parser
 * that wants a string. It is given that parser's limit in bytes, and may return another stream.
 */
export function beforeStringParser(
  request: FastifyRequest,
  route: Route,
  fn: (limit: number) => object | undefined,
): void {
  // It calls back at once, because an earlier hook may have set the body flowing.
  const hook: Method = (_request, _reply, payload, done) => {
    const type = request.headers['content-type'] ?? '';
    const limit = payload === request.raw ? stringLimit(route, type) : undefined;
    (done as Method)(null, limit === undefined ? payload : (fn(limit) ?? payload));
  };
  const own = Object.assign(Object.create(route) as Route, {
    preParsing: [...(route.preParsing ?? []), hook],
  });
  Reflect.set(request, findInternalKey(request, ROUTE) ?? 'context', own);
}

/** The most bytes that the route's parser takes, if it is one that wants the body as a string. */
function stringLimit(route: Route, contentType: string): number | undefined {
  const parser = route.contentTypeParser?.getParser(contentType);
  return parser?.asString ? (route._parserOptions.limit ?? parser.bodyLimit) : undefined;
}
