import { UnrecoverableError, type Job, type JobsOptions, type Queue } from 'bullmq';
import { updateAbortSignal } from '../hooks/request/abort-signal';
import {
  exportContext,
  importContext,
  type ContextCarrier,
} from '../hooks/propagation/propagation';
import { aFunction, checkFunction, checkOptions, invalid, isObject } from '../src/checks';
import { openContext, runAndReport } from '../src/context';
import { HookError } from '../src/errors';

// The carrier is a stored format: see docs/across-processes.md. It goes in the job's options, which
// BullMQ stores with any key that it does not know. `data` is the user's, `telemetry` bullmq-otel's.
const FORMAT_VERSION = 1;

interface CarryingOptions extends JobsOptions {
  hookscope?: { v: number; headers: ContextCarrier };
}

type Adding = Pick<Queue, 'add' | 'addBulk'>;

/** A view of `queue` whose `add` and `addBulk` attach the current context to each job. */
export function hooksQueue<AnyQueue extends Record<keyof Adding, (...args: never[]) => unknown>>(
  queue: AnyQueue,
): AnyQueue {
  if (typeof queue?.add !== 'function' || typeof queue.addBulk !== 'function') {
    throw invalid('The argument of hooksQueue', 'a Queue of BullMQ', queue);
  }
  const plain = queue as unknown as Adding;
  const adding: Adding = {
    add: async (name, data, opts) => plain.add(name, data, carrying(opts, exportContext())),
    async addBulk(jobs) {
      const headers = exportContext();
      return plain.addBulk(jobs.map((job) => ({ ...job, opts: carrying(job.opts, headers) })));
    },
  };
  return new Proxy(queue, {
    get: (target, name) =>
      name === 'add' || name === 'addBulk' ? adding[name] : Reflect.get(target, name),
  });
}

function carrying(opts: JobsOptions | undefined, headers: ContextCarrier): CarryingOptions {
  // BullMQ 5 copies a repeating job's options to every run, and those are not this request's work.
  if (opts && 'repeat' in opts && opts.repeat) return opts;
  return { ...opts, hookscope: { v: FORMAT_VERSION, headers } };
}

/** Runs each attempt of a job in a fresh context, with the job's carrier imported. */
export function hooksProcessor<AnyJob extends Pick<Job, 'opts'> = Job, Result = unknown>(
  processor: (job: AnyJob, token?: string, signal?: AbortSignal) => Result,
  options: { onEnd?: (() => unknown) | undefined } = {},
): (job: AnyJob, token?: string, signal?: AbortSignal) => Promise<Awaited<Result>> {
  checkFunction('The first argument of hooksProcessor', processor);
  checkOptions('hooksProcessor', options, { onEnd: aFunction });
  return function hooks(job, token, signal) {
    const attempt = (): Result => {
      importCarrier(job.opts);
      if (signal) updateAbortSignal(signal);
      return processor(job, token, signal);
    };
    return runAndReport(openContext(), attempt, options.onEnd);
  };
}

function importCarrier(opts: CarryingOptions): void {
  const stored = opts.hookscope;
  if (stored === undefined) return;
  try {
    if (stored?.v !== FORMAT_VERSION || !isObject(stored.headers)) {
      throw new HookError(
        'HOOK_CARRIER_UNREADABLE',
        `opts.hookscope is not in format ${FORMAT_VERSION}. Upgrade hookscope on this worker.`,
      );
    }
    importContext(stored.headers);
  } catch (cause) {
    // Another attempt would fail alike. The job has never run, so it is kept to be retried by hand.
    opts.removeOnFail = false;
    const { code, message } = cause as HookError;
    const reason = `The job's context could not be imported (${code ?? 'schema error'}). ${message}`;
    throw Object.assign(new UnrecoverableError(reason), { cause });
  }
}
