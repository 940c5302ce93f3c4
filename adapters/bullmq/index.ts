import type { Job, JobsOptions } from 'bullmq';
import { updateAbortSignal } from '../../hooks/request/abort-signal';
import { interceptMethods } from '../../src/binding/intercept';
import { openContext, runAndReport } from '../../src/context/context';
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
import { importCarrier, withCarrier, withoutCarrier, type Adding } from './carrier';
import { callViewed, isSubclassOf, prepareSubclass } from './subclass';

/** A view of a `Queue` or a `FlowProducer` that attaches the current context to each job it adds. */
export function hooksQueue<AnyQueue extends Record<Adding, (...args: never[]) => unknown>>(
  queue: AnyQueue,
): AnyQueue {
  if (typeof queue?.add !== 'function' || typeof queue.addBulk !== 'function') {
    throw invalid('The argument of hooksQueue', 'a Queue or a FlowProducer of BullMQ', queue);
  }
  const isSubclass = isSubclassOf(queue);
  if (isSubclass) prepareSubclass(queue);

  const view: AnyQueue = interceptMethods(queue, (name, args, call) => {
    if (name === 'add' || name === 'addBulk')
      return runEagerly(() => call(withCarrier(queue, name, args)));
    if (name === 'upsertJobScheduler' && isObject(args[2]))
      args = args.with(2, { ...args[2], opts: withoutCarrier(args[2].opts as JobsOptions) });
    if (!isSubclass) return call(args);
    return callViewed(queue, view, name, (receiver) => call(args, receiver));
  });
  return view;
}

/** Runs each attempt of a job in a fresh context, with the job's carrier imported. */
export function hooksProcessor<AnyJob extends Pick<Job, 'opts'> = Job, Result = unknown>(
  processor: (job: AnyJob, token?: string, signal?: AbortSignal) => Result,
  ...given: OptionalArguments<{ onEnd?: (() => unknown) | undefined }>
): (job: AnyJob, token?: string, signal?: AbortSignal) => Promise<Awaited<Result>> {
  const options = optionsOf(given);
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
