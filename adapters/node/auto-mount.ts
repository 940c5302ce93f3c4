import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import type { RequestSettings } from '../../hooks/request/current';
import { warnOnce, warnsStrictly } from '../../src/rules/warnings';
import { processState } from '../../src/shared/process-state';
import { singleton } from '../../src/shared/singleton';
import { isPromise } from '../../src/util/promises';
import { DEFAULT_GRACE_MS } from '../lifecycle/grace';
import { lifecycleOf, runStep } from '../lifecycle/lifecycle';
import { surroundListeners } from '../lifecycle/listeners';
import { toSettings, type AdapterOptions } from '../lifecycle/options';
import { holdUnhandled } from '../lifecycle/unhandled';
import { enterNodeRequest } from './enter';
import { NodeView } from './view';

// Node publishes on it just before it emits one of these events.
const CHANNEL = 'http.server.request.start';
const EXPECTING = ['checkContinue', 'checkExpectation'];
const NITRO = Symbol.for('hookscope.nitro');

const mounted = singleton(
  'autoMount',
  (): { now?: { settings: RequestSettings; stop: () => void } | undefined } => ({}),
);

/**
 * Gives each request of every `node:http` and `node:https` server in the process its own context.
 * Returns the function that turns that off. While it is on, another call changes nothing.
 *
 * @example
 * autoMount({ onEnd: logOutcome });
 */
export function autoMount(options?: AdapterOptions): () => void {
  const settings = { ...toSettings('autoMount', options), isAutomatic: true };
  if (mounted.now) return mounted.now.stop;
  const stop = (): void => {
    if (mounted.now?.stop !== stop) return;
    mounted.now = undefined;
    unsubscribe(CHANNEL, onRequest);
  };
  mounted.now = { settings, stop };
  subscribe(CHANNEL, onRequest);
  countEarlierRequests();
  return stop;
}

/**
 * Next.js accepts requests before it loads the application, so those have neither a context nor a
 * mark. They count as in flight. Node has no public list of them, but each is on an open socket.
 */
function countEarlierRequests(): void {
  type Handle = { _httpMessage?: Partial<ServerResponse> | null };
  const handles = (process as { _getActiveHandles?: () => Handle[] })._getActiveHandles?.() ?? [];
  const responses = handles
    .map((handle) => handle._httpMessage as ServerResponse)
    .filter((res) => res?.req && !res.writableEnded && !lifecycleOf(res.req));
  if (responses.length === 0) return;

  processState.unmarkedUntil = Infinity;
  let open = responses.length;
  const onClose = (): void => {
    if (--open > 0) return;
    // The handler of a client that has left may still be at work.
    const areAnswered = responses.every((res) => res.writableEnded);
    processState.unmarkedUntil = areAnswered ? 0 : Date.now() + DEFAULT_GRACE_MS;
  };
  for (const res of responses) res.once('close', onClose);
}

function onRequest(message: unknown): void {
  const { server, request } = message as { server: Server; request: IncomingMessage };
  surroundListeners(server, 'request', serve);
  if (request.headers.expect)
    for (const event of EXPECTING) surroundListeners(server, event, serve);
}

function serve(args: unknown[], call: () => unknown): unknown {
  if (!mounted.now) return call();
  const [req, res] = args as [IncomingMessage, ServerResponse];
  const { settings } = mounted.now;
  const lifecycle = lifecycleOf(req) ?? enterNodeRequest(new NodeView(req, res), settings);
  const result = runStep(lifecycle, call);
  if (isPromise(result)) holdUnhandled(lifecycle, result, () => lifecycle.handlerEnded());
  if (warnsStrictly() && lifecycle.settings === settings) checkNitro();
  return result;
}

/**
 * Nitro 2, and so Nuxt, has a global `$fetch` that calls its own routes with no server, and so in
 * the caller's context. Only a second mount, around its handler, sees those calls.
 */
function checkNitro(): void {
  if (!('$fetch' in globalThis)) return;
  const message =
    "autoMount cannot see Nitro's in-process calls, so a route that a page fetches would read the " +
    "page's query and user. Also wrap h3App.handler in hooksHandler, as the page on Nuxt shows.";
  warnOnce(NITRO, 'HOOK_INVALID_ARGUMENT', message, checkNitro);
}
