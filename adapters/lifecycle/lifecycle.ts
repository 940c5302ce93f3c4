import { types } from 'node:util';
import { REQUEST_ID_HEADER, requestIdHeaderValue } from '../../hooks/request/id';
import type { RequestSettings, ServedRequest, RequestView } from '../../hooks/request/current';
import { closeAndReport, openContext } from '../../src/context';
import { runWithin, storage, type Context } from '../../src/frames';
import { DEFAULT_GRACE_MS, startGrace } from './grace';

const LIFECYCLE = Symbol.for('hookscope.request');

/** The lifecycle that a raw request already has, from this copy of the package or another. */
export function lifecycleOf(request: object): Lifecycle | undefined {
  return (request as { [LIFECYCLE]?: Lifecycle })[LIFECYCLE];
}

export function attach(request: object, lifecycle: Lifecycle): void {
  (request as { [LIFECYCLE]?: Lifecycle })[LIFECYCLE] = lifecycle;
}

/**
 * Decides when a request's context closes. Adapters report what they see, in any order and any
 * number of times. The context closes once the response is over and no work is left in sight,
 * or the grace period later.
 */
export class Lifecycle implements ServedRequest {
  readonly context: Context = openContext(this);
  body: ServedRequest['body'] = undefined;
  /** How the response ended, once it has. */
  outcome: 'sent' | 'abandoned' | undefined = undefined;
  /** Stops a streamed response that is still open when the outcome is known. */
  onOutcome: (() => void) | undefined = undefined;

  private held = 0;
  private handled = false;
  private closed = false;
  private controller: AbortController | undefined = undefined;
  private cancelGrace: (() => void) | undefined = undefined;

  constructor(
    public view: RequestView,
    public settings: RequestSettings,
  ) {}

  get signal(): AbortSignal {
    this.controller ??= new AbortController();
    if (this.outcome === 'abandoned') this.abort();
    return this.controller.signal;
  }

  /** Takes on a second mount: its options, and its view if it is another framework's. */
  mount(view: RequestView | undefined, settings: RequestSettings): void {
    this.settings = { ...this.settings, ...settings };
    if (!view || (view.framework === this.view.framework && view.key === this.view.key)) return;
    view.outer = this.view;
    this.view = view;
  }

  /** Runs `fn` in the request's context, keeping any override that the caller has put on it. */
  run<Result>(fn: () => Result): Result {
    return runWithin(this.context, fn);
  }

  /** The header that echoes the request id. */
  echo(): [name: string, value: string] {
    const name = this.settings.idHeader ?? REQUEST_ID_HEADER;
    return [name, storage.run(this.context, requestIdHeaderValue)];
  }

  /** Holds the context open while `result` is a pending promise. */
  hold<Result>(result: Result, isHandler = false): Result {
    // Only a real promise: to call `then` on a query builder would run it a second time.
    if (!types.isPromise(result) || this.closed) return result;
    this.held++;
    const release = (): void => {
      this.held--;
      this.handled ||= isHandler;
      // The framework's own reaction to this promise comes first, and may start more work.
      if (this.outcome) this.reviewSoon();
    };
    result.then(release, release);
    return result;
  }

  /** Runs the handler. Its promise, if it gives one, tells when it has finished. */
  handle<Result>(handler: () => Result): Result {
    return this.hold(this.run(handler), true);
  }

  /** The handler has finished, as seen by something other than its promise. */
  handlerEnded(): void {
    this.handled = true;
    this.reviewSoon();
  }

  /** Whether an error only says that the client has left. */
  isAbort(error: unknown): boolean {
    return this.outcome === 'abandoned' && (error as Error | undefined)?.name === 'AbortError';
  }

  /** Records how the response ended. The first report counts. Call `review` after it. */
  conclude(outcome: 'sent' | 'abandoned'): void {
    if (this.outcome) return;
    this.outcome = outcome;
    if (outcome === 'abandoned') this.abort();
    this.onOutcome?.();
  }

  /** Closes the context if its time has come. */
  review(): void {
    if (!this.outcome || this.closed) return;
    if (this.held === 0 && (this.outcome === 'sent' || this.handled)) return this.close();
    const graceMs = this.settings.abortGraceMs ?? DEFAULT_GRACE_MS;
    this.cancelGrace ??= startGrace(graceMs, () => this.close());
  }

  /** By a promise, because the fake timers of test runners stop `queueMicrotask` and `nextTick`. */
  reviewSoon(): void {
    void Promise.resolve().then(() => this.review());
  }

  private abort(): void {
    const { controller } = this;
    if (!controller || controller.signal.aborted) return;
    const reason = new DOMException('The client left before the response was sent.', 'AbortError');
    storage.run(this.context, () => controller.abort(reason));
  }

  private close(): void {
    this.closed = true;
    this.cancelGrace?.();
    void closeAndReport(this.context);
  }
}
