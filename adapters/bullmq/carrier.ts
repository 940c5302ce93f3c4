// The carrier is a stored format: see docs/across-processes.md. It goes in the job's options, which
// BullMQ stores with any key that it does not know. `data` is the user's, `telemetry` bullmq-otel's.

import { UnrecoverableError, type JobsOptions } from 'bullmq';
import { importContext, plainCarrier, type ContextCarrier } from '../../hooks/propagation/carrier';
import { isObject } from '../../src/util/checks';
import { HookError } from '../../src/util/errors';

const FORMAT_VERSION = 1;

interface CarryingOptions extends JobsOptions {
  hookscope?: { v: number; headers: ContextCarrier };
}

interface JobLike {
  opts?: JobsOptions | undefined;
  children?: JobLike[] | undefined;
}

/** The arguments of `add`, `addJob` or `addBulk`, with the current context in each job. */
export function withCarrier(queue: object, name: string, args: unknown[]): unknown[] {
  const [first, second, third, ...rest] = args;
  const headers = plainCarrier();
  const carry = (job: JobLike): JobLike => ({
    ...job,
    opts: carrying(job.opts, headers),
    ...(job.children && { children: job.children.map(carry) }),
  });
  if (name === 'addBulk') return [(first as JobLike[]).map(carry)];
  if ('getFlow' in queue) return [carry(first as JobLike), second];
  return [first, second, carrying(third as JobsOptions | undefined, headers), ...rest];
}

function carrying(opts: JobsOptions | undefined, headers: ContextCarrier): CarryingOptions {
  // BullMQ 5 copies a repeating job's options to every run, and those are not this request's work.
  if (opts && 'repeat' in opts && opts.repeat) return withoutCarrier(opts);
  return { ...opts, hookscope: { v: FORMAT_VERSION, headers } };
}

/** Options that were copied from a job have that job's carrier. */
export function withoutCarrier(opts: CarryingOptions): JobsOptions {
  if (!opts?.hookscope) return opts;
  const { hookscope, ...rest } = opts;
  return rest;
}

export function importCarrier(opts: CarryingOptions): void {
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
    throw Object.assign(new UnrecoverableError(reason), { cause, name: 'UnrecoverableError' });
  }
}
