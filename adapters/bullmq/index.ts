import type { Job, JobsOptions } from 'bullmq';
import { updateAbortSignal } from '../../hooks/request/abort-signal';
import { interceptMethods } from '../../src/binding/intercept';
import { openContext, runAndReport } from '../../src/context/context';
import { processState, runUnobserved } from '../../src/shared/process-state';
import {
  aFunction,
  checkFunction,
  checkOptions,
  invalid,
  isObject,
  optionsOf,
  type OptionalArguments,
} from '../../src/util/checks';
import { runEagerly } from '../../src/util/promises';
import { importCarrier, withoutCarrier } from './carrier';
import { carriedArguments, followAdds, mayAddJobs } from './subclass';

/**
 * Wraps a `Queue` or a `FlowProducer`, so that each job that it adds carries the current context.
 *
 * @example
 * const mails = hooksQueue(new Queue('mails', { connection }));
 */
export function hooksQueue<
  AnyQueue extends Record<'add' | 'addBulk', (...args: never[]) => unknown>,
>(queue: AnyQueue): AnyQueue {
  if (typeof queue?.add !== 'function' || typeof queue.addBulk !== 'function') {
    throw invalid('The argument of hooksQueue', 'a Queue or a FlowProducer of BullMQ', queue);
  }
  return interceptMethods(queue, (name, args, call) => {
    if (name === 'upsertJobScheduler' && isObject(args[2]))
      args = args.with(2, { ...args[2], opts: withoutCarrier(args[2].opts as JobsOptions) });
    const send = (): unknown =>
      name === 'add' || name === 'addBulk'
        ? runEagerly(() => call(carriedArguments(queue, name, args)))
        : call(args);
    return mayAddJobs(queue, name) ? followAdds(queue, send) : send();
  });
}

/**
 * Runs each attempt of a job in a fresh context, with the job's carrier imported.
 *
 * @example
 * new Worker('mails', hooksProcessor((job) => send(job.data, useTenant())), { connection });
 */
export function hooksProcessor<AnyJob extends Pick<Job, 'opts'> = Job, Result = unknown>(
  processor: (job: AnyJob, token?: string, signal?: AbortSignal) => Result,
  ...given: OptionalArguments<{ onEnd?: (() => unknown) | undefined }>
): (job: AnyJob, token?: string, signal?: AbortSignal) => Promise<Awaited<Result>> {
  const options = optionsOf(given);
  checkFunction('The first argument of hooksProcessor', processor);
  checkOptions('hooksProcessor', options, { onEnd: aFunction });
  return function hooks(job, token, signal) {
    const attempt = (): Result => {
      runUnobserved(() => {
        importCarrier(job.opts);
        if (signal) updateAbortSignal(signal);
      });
      return processor(job, token, signal);
    };
    processState.hasServed = true;
    return runAndReport(openContext(), attempt, options.onEnd);
  };
}
