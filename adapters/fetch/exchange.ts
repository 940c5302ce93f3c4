import { runDetached } from '../../src/shared/frames';
import { setImmediate } from '../../src/util/timers';
import type { Lifecycle, ResponseEnd } from '../lifecycle/lifecycle';
import { host } from './hosts/index';
import type { FetchView } from './view';

/** One request of a fetch-style adapter, and its response on the way. */
export class Exchange {
  readonly isHead: boolean;
  isStreaming = false;
  /** What an abort of the request's signal says of the response. */
  abortMeans: ResponseEnd = 'abandoned';
  /** The request as it came: a framework's middleware may replace it. */
  private readonly request: Request;
  private signal: AbortSignal | undefined = undefined;
  private hasStopped = false;

  constructor(
    readonly lifecycle: Lifecycle,
    readonly view: FetchView,
    /** Whether Node's own response tells the lifecycle how it ends. */
    readonly onNode: boolean,
    /** Whether this does, since neither Node nor an outer mount will. */
    private readonly reportsEnd: boolean,
  ) {
    const request = (this.request = view.request);
    this.isHead = request.method === 'HEAD';
    if (!reportsEnd) return;
    if (host.closesRequests) {
      // Bun and Deno keep of an answered request only what has been read before.
      void [request.url, request.headers];
      listenSoon(this);
    } else {
      this.listen();
    }
  }

  listen(): void {
    const { request } = this;
    if (this.hasStopped || (host.abortsEveryRequest && request.headers.has('upgrade'))) return;
    this.signal = request.signal;
    if (this.signal.aborted) this.handleEvent();
    else this.signal.addEventListener('abort', this);
  }

  /** Called by the signal. */
  handleEvent(): void {
    this.end(this.abortMeans);
  }

  stopListening(): void {
    this.hasStopped = true;
    this.signal?.removeEventListener('abort', this);
  }

  end(how: ResponseEnd): void {
    if (!this.reportsEnd) return;
    this.stopListening();
    this.lifecycle.responseEnded(how);
  }
}

const waiting: Exchange[] = [];

/** Bun and Deno make the signal on demand, at a high price. An answer in this turn needs none. */
function listenSoon(exchange: Exchange): void {
  if (waiting.push(exchange) === 1) runDetached(scheduleListening);
}

function scheduleListening(): void {
  setImmediate(() => waiting.splice(0).forEach((exchange) => exchange.listen()));
}
