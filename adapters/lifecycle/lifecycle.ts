// The one place that decides when a request's context closes. Adapters only report, in any order
// and any number of times, and every report is followed by a decision.
//
//              responseEnded('sent')                    nothing is held
//    serving ─────────────────────────► sent ───────────────────────────────────► closed
//       │                                                                           ▲
//       │      responseEnded('abandoned')               nothing is held, and        │
//       └─────────────────────────────► abandoned ────  the handler has ended  ─────┘
//                                       (the signal aborts)
//
// Both `sent` and `abandoned` also close when the grace period is over.

import type { RequestSettings, RequestView, ServedRequest } from '../../hooks/request/current';
import { REQUEST_ID_HEADER, requestIdHeaderValue } from '../../hooks/request/id';
import { closeAndReport, closeIfIdle, openContext } from '../../src/context/context';
import { runWithin, storage, type Context, type Frame } from '../../src/shared/frames';
import type { Failure, Outcome } from '../../src/shared/outcome';
import { processState, runUnobserved } from '../../src/shared/process-state';
import { isPromise } from '../../src/util/promises';
import { now } from '../../src/util/timers';
import { DEFAULT_GRACE_MS, startGrace } from './grace';

export type ResponseEnd = 'sent' | 'abandoned';

const RESOLVED = Promise.resolve();

export const LIFECYCLE = Symbol.for('hookscope.request');

/** The lifecycle that a raw request already has, from this copy of the package or another. */
export function lifecycleOf(request: object): Lifecycle | undefined {
  return (request as { [LIFECYCLE]?: Lifecycle })[LIFECYCLE];
}

export function attach(request: object, lifecycle: Lifecycle): void {
  (request as { [LIFECYCLE]?: Lifecycle })[LIFECYCLE] = lifecycle;
}

/** A request's context, from its opening to its close. */
export class Lifecycle implements ServedRequest {
  readonly context: Context;
  body: ServedRequest['body'] = undefined;
  /** Compat 47c21bb: it knows how the response ended under this name. Use `responseEndOf`. */
  outcome: ResponseEnd | undefined = undefined;
  /** Called when the response is over. Use `afterResponse`. */
  onOutcome: (() => void) | undefined = undefined;
  /** The status of the answer, once one has been begun. */
  statusCode: number | undefined = undefined;
  /** The first error of the request, and whether the client had left by then. Use `recordError`. */
  failure: (Failure & { afterLeaving: boolean }) | undefined = undefined;
  /** Called when the cleanups have run. */
  onClosed: (() => void) | undefined = undefined;

  /** Set only if the close has to wait: the clock costs, and most requests need no outcome. */
  private endedAt = 0;
  private held = 0;
  private handled = false;
  private closed = false;
  private controller: AbortController | undefined = undefined;
  private cancelGrace: (() => void) | undefined = undefined;

  constructor(
    public view: RequestView,
    public settings: RequestSettings,
    parent?: Frame,
  ) {
    this.context = openContext(this, parent);
    processState.hasServed ||= view.framework !== 'test';
  }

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
    return [name, storage.run(this.context, runUnobserved<string>, requestIdHeaderValue)];
  }

  /** Whether an error only says that the client has left. */
  isAbort(error: unknown): boolean {
    return this.outcome === 'abandoned' && (error as Error | undefined)?.name === 'AbortError';
  }

  /** Holds the context open while `result` is a pending promise. */
  hold<Result>(result: Result, isHandler = false): Result {
    if (!isPromise(result) || this.closed) return result;
    this.held++;
    const release = (): void => {
      this.held--;
      this.handled ||= isHandler;
      this.decideSoon();
    };
    result.then(release, (error: unknown) => {
      if (isHandler) recordError(this, error);
      release();
    });
    return result;
  }

  /** Runs the handler. Its promise, if it gives one, tells when it has finished. */
  handle<Result>(handler: () => Result): Result {
    // An error handler takes over from one that has finished.
    this.handled = false;
    return this.hold(runStep(this, handler), true);
  }

  /** The handler has finished, as seen by something other than its promise. */
  handlerEnded(): void {
    this.handled = true;
    this.decideSoon();
  }

  /** The response is over. The first report counts. */
  responseEnded(how: ResponseEnd): void {
    if (this.outcome) return;
    this.outcome = how;
    if (how === 'abandoned') this.abort();
    this.onOutcome?.();
    this.decideSoon();
  }

  /** Aborts the signal, because nobody waits for the handler's answer any more. */
  abort(reason?: unknown): void {
    // Without a reason the client has left, and `signal` still knows that when it is made.
    const controller = reason ? (this.controller ??= new AbortController()) : this.controller;
    if (!controller || controller.signal.aborted) return;
    reason ??= new DOMException('The client left before the response was sent.', 'AbortError');
    storage.run(this.context, () => controller.abort(reason));
  }

  /**
   * Not at once: the event's other listeners, and the framework's own reaction to a promise, come
   * first and may start more work. By a promise, because fake timers stop `queueMicrotask`.
   */
  private decideSoon(): void {
    if (this.outcome) void RESOLVED.then(() => this.decide());
  }

  private decide(): void {
    if (this.closed) return;
    if (this.held === 0 && (this.outcome === 'sent' || this.handled)) return this.close();
    this.endedAt ||= now();
    const graceMs = this.settings.abortGraceMs ?? DEFAULT_GRACE_MS;
    this.cancelGrace ??= startGrace(graceMs, () => this.close());
  }

  private close(): void {
    this.closed = true;
    this.cancelGrace?.();
    const { onEnd } = this.settings;
    if (!onEnd && closeIfIdle(this.context)) return this.onClosed?.();
    void closeAndReport(this.context, this.toOutcome(), onEnd).then(this.onClosed);
  }

  private toOutcome(): Outcome {
    const { failure, statusCode } = this;
    const isAbandoned = this.outcome === 'abandoned' && (failure?.afterLeaving ?? true);
    const hasFailed = failure !== undefined || (statusCode ?? 0) >= 500;
    return {
      status: isAbandoned ? 'abandoned' : hasFailed ? 'failed' : 'succeeded',
      ...(failure && { error: failure.error }),
      ...(statusCode !== undefined && { statusCode }),
      durationMs: (this.endedAt || now()) - this.context.startedAt,
    };
  }
}

/** Records an error that a step of the request has thrown or passed on. */
export function recordError(lifecycle: Lifecycle, error: unknown): void {
  if (lifecycle.isAbort(error)) return;
  lifecycle.failure ??= { error, afterLeaving: lifecycle.outcome === 'abandoned' };
}

/** Calls a step in the request's context, and records what it throws. */
export function runStep<Result>(lifecycle: Lifecycle, step: () => Result): Result {
  try {
    return lifecycle.run(step);
  } catch (error) {
    recordError(lifecycle, error);
    throw error;
  }
}
