import { subscribe, unsubscribe } from 'node:diagnostics_channel';
import type { IncomingMessage, Server, ServerResponse } from 'node:http';
import type { RequestSettings } from '../../hooks/request/current';
import { processState } from '../../src/shared/process-state';
import { isPromise } from '../../src/util/promises';
import { singleton } from '../../src/shared/singleton';
import { DEFAULT_GRACE_MS } from '../lifecycle/grace';
import { lifecycleOf } from '../lifecycle/lifecycle';
import { surroundListeners } from '../lifecycle/listeners';
import { toSettings, type AdapterOptions } from '../lifecycle/options';
import { recordThrown } from '../lifecycle/reports';
import { holdUnhandled } from '../lifecycle/unhandled';
import { enterNodeRequest } from './enter';
import { NodeView } from './view';

// Node publishes on it just before it emits one of these events.
const CHANNEL = 'http.server.request.start';
const EXPECTING = ['checkContinue', 'checkExpectation'];

// Next.js listens before it loads the application, so its first requests bear no mark.
const isLoadedLate = process.getActiveResourcesInfo?.().includes('TCPServerWrap');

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
    processState.unmarkedUntil = 0;
    unsubscribe(CHANNEL, onRequest);
  };
  mounted.now = { settings, stop };
  subscribe(CHANNEL, onRequest);
  if (isLoadedLate) processState.unmarkedUntil = Date.now() + DEFAULT_GRACE_MS;
  return stop;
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
  const lifecycle =
    lifecycleOf(req) ?? enterNodeRequest(new NodeView(req, res), mounted.now.settings);
  const result = recordThrown(lifecycle, () => lifecycle.run(call));
  if (isPromise(result)) holdUnhandled(lifecycle, result, () => lifecycle.handlerEnded());
  return result;
}
