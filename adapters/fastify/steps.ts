import { Readable } from 'node:stream';
import { needsDecoding, toText } from '../../hooks/body/text';
import { singleton } from '../../src/singleton';
import type { FastifyReply, FastifyRequest } from './view';
import { lifecycleOf } from '../lifecycle/lifecycle';

// Fastify's public `onRoute` misses the routes that are declared before a plugin has loaded, as
// they are after a `register` with no await. So a route is guarded at its first request instead,
// through the record that Fastify 4 and 5 keep of it on the request.

type Step = (request: FastifyRequest, ...rest: never[]) => unknown;
type Done = (...args: unknown[]) => void;

const PHASES = [
  'onRequest',
  'preParsing',
  'preValidation',
  'preHandler',
  'preSerialization',
  'onSend',
  'onError',
  'onResponse',
  'onTimeout',
  'onRequestAbort',
] as const;

type Route = { [Phase in (typeof PHASES)[number]]?: Step[] | null } & {
  handler: Step;
  _parserOptions: { limit: number | null };
  contentTypeParser?: {
    getParser(type: string): { asString?: boolean; bodyLimit: number } | undefined;
  };
};

/** The routes and steps that need no more wrapping. */
export const guarded = singleton('fastify.guarded', () => new WeakSet<object>());

let routeKey: symbol | undefined;
let warned = false;

function routeOf(request: FastifyRequest): Route | undefined {
  if (routeKey === undefined || !(routeKey in request)) {
    const symbols = Object.getOwnPropertySymbols(request);
    routeKey = symbols.find(({ description }) => description === 'fastify.context');
  }
  if (routeKey) return (request as unknown as Record<symbol, Route>)[routeKey];
  // Early versions of Fastify 4 keep it under a plain name.
  if (request.context) return request.context as Route;
  if (warned) return undefined;
  warned = true;
  process.emitWarning(
    'hookscope cannot see the routes of this version of Fastify, so it cannot restore a context ' +
      'that one of their hooks loses. Use Fastify 4 or 5, or upgrade hookscope.',
    { type: 'HookWarning', code: 'HOOK_UNKNOWN_FASTIFY' },
  );
  return undefined;
}

/** Makes every later step of the request's route run in the request's context. */
export function guardRoute(request: FastifyRequest): void {
  const route = routeOf(request);
  if (!route) return;
  if (needsDecoding(request.headers) && !route.preParsing?.includes(decodeForParser)) {
    route.preParsing = [...(route.preParsing ?? []), decodeForParser];
  }
  if (guarded.has(route)) return;
  guarded.add(route);
  route.handler = guardHandler(route.handler);
  for (const phase of PHASES) {
    // In place, because Fastify is in the middle of one of these lists.
    route[phase]?.forEach((hook, index, hooks) => {
      if (!guarded.has(hook)) guarded.add((hooks[index] = guardHook(hook)));
    });
  }
}

function guardHandler(handler: Step): Step {
  return function (this: unknown, request: FastifyRequest, reply: never) {
    const lifecycle = lifecycleOf(request.raw);
    const call = (): unknown => handler.call(this, request, reply);
    return lifecycle ? lifecycle.handle(call) : call();
  };
}

function guardHook(hook: Step): Step {
  return function (this: unknown, request: FastifyRequest, ...rest: unknown[]) {
    const lifecycle = lifecycleOf(request.raw);
    const call = (): unknown => hook.call(this, request, ...(rest as never[]));
    if (!lifecycle) return call();
    const done = rest.pop() as Done;
    rest.push((...args: unknown[]) => lifecycle.run(() => done(...args)));
    return lifecycle.hold(lifecycle.run(call));
  };
}

/** Fastify's string parsers read any body as plain UTF-8, which garbles one that is not. */
async function decodeForParser(
  request: FastifyRequest,
  _reply: FastifyReply,
  payload: unknown,
): Promise<unknown> {
  const { raw, headers } = request;
  const view = lifecycleOf(raw)?.view;
  if (!view?.hasBody() || payload !== raw || !needsDecoding(headers)) return payload;
  const parser = routeOf(request)?.contentTypeParser?.getParser(headers['content-type'] ?? '');
  if (!parser?.asString) return payload;

  const limit = routeOf(request)!._parserOptions.limit ?? parser.bodyLimit;
  const bytes = await view.readBytes(limit);
  const decoded = Readable.from([Buffer.from(await toText(bytes, headers, limit))]);
  return Object.assign(decoded, { receivedEncodedLength: bytes.length });
}

guarded.add(decodeForParser);
