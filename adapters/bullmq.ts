import { UnrecoverableError, type Job, type JobsOptions } from 'bullmq';
import { importContext, plainCarrier, type ContextCarrier } from '../hooks/propagation/propagation';
import { updateAbortSignal } from '../hooks/request/abort-signal';
import {
  aFunction,
  checkFunction,
  checkOptions,
  invalid,
  isObject,
  optionsOf,
  type OptionalArguments,
} from '../src/checks';
import { start } from '../src/cleanup';
import { openContext, runAndReport } from '../src/context';
import { createHook } from '../src/create-hook';
import { HookError } from '../src/errors';
import { peekState } from '../src/hook-state';
import { methodBefore, setMethod, type Method } from '../src/methods';
import { createView } from '../src/view';
import { emitWarning } from '../src/warnings';
import { withHook } from '../src/with-hook';

// The carrier is a stored format: see docs/across-processes.md. It goes in the job's options, which
// BullMQ stores with any key that it does not know. `data` is the user's, `telemetry` bullmq-otel's.
const FORMAT_VERSION = 1;

interface CarryingOptions extends JobsOptions {
  hookscope?: { v: number; headers: ContextCarrier };
}

type Adding = 'add' | 'addBulk';

interface JobLike {
  opts?: JobsOptions | undefined;
  children?: JobLike[] | undefined;
}

/** The queue whose method the running code was called from, if that was called through its view. */
const [useViewed] = createHook<object>({ name: 'hooksQueue' });
const subclassed = new WeakSet<object>();

/** A view of a `Queue` or a `FlowProducer` that attaches the current context to each job it adds. */
export function hooksQueue<AnyQueue extends Record<Adding, (...args: never[]) => unknown>>(
  queue: AnyQueue,
): AnyQueue {
  if (typeof queue?.add !== 'function' || typeof queue.addBulk !== 'function') {
    throw invalid('The argument of hooksQueue', 'a Queue or a FlowProducer of BullMQ', queue);
  }
  const isSubclass = isSubclassOf(queue);
  if (isSubclass && !subclassed.has(queue)) {
    checkOverride(queue);
    followInnerCalls(queue);
  }

  const view: AnyQueue = createView(queue, (name, args, call) => {
    if (name === 'add' || name === 'addBulk')
      return start(() => call(withCarrier(queue, name, args)));
    if (name === 'upsertJobScheduler' && isObject(args[2]))
      args = args.with(2, { ...args[2], opts: withoutCarrier(args[2].opts as JobsOptions) });
    if (!isSubclass) return call(args);
    const receiver = mayRunOnView(queue, name) ? view : queue;
    return withHook(useViewed, queue, () => call(args, receiver));
  });
  return view;
}

function isSubclassOf(object: object): boolean {
  return !['Queue', 'FlowProducer', 'Object'].includes(object.constructor?.name ?? 'Object');
}

/** Whether a method is the subclass's own, and uses no private member, native or compiled. */
function mayRunOnView(queue: object, name: string | symbol): boolean {
  for (let at = queue; at && isSubclassOf(at); at = Object.getPrototypeOf(at) as object) {
    if (Object.hasOwn(at, name)) return !/#[\w$]|private/i.test(String(Reflect.get(at, name)));
  }
  return false;
}

/** The carrier is passed in the options, so a default value for those would never apply. */
function checkOverride(queue: Record<Adding, (...args: never[]) => unknown>): void {
  if (!('getJobCounts' in queue) || queue.add.length !== 2) return;
  if (/^[^)]*(=\s*\{\s*\}|\.\.\.\w+)[\s,]*\)/.test(String(queue.add))) return;
  const message =
    `hooksQueue passes the context in the third argument of ${queue.constructor.name}'s add, which ` +
    'drops it or has a default of its own. Write add(name, data, opts), and pass on { ...defaults, ...opts }.';
  emitWarning('HOOK_QUEUE_OVERRIDE', message);
}

/** A method that runs on the queue itself, for its private fields, has its `this.add` there too. */
function followInnerCalls(queue: Record<Adding, unknown>): void {
  subclassed.add(queue);
  for (const name of ['add', 'addBulk'] as const) {
    const before = methodBefore(queue, name);
    const apply = (_: unknown, self: unknown, args: unknown[]): unknown => {
      const method = before();
      if (peekState(useViewed) !== queue) return method.apply(self, args);
      return start(() => method.apply(self, withCarrier(queue, name, args)));
    };
    setMethod(queue, name, new Proxy(queue[name] as Method, { apply }));
  }
}

function withCarrier(
  queue: object,
  name: Adding,
  [first, second, third, ...rest]: unknown[],
): unknown[] {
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
function withoutCarrier(opts: CarryingOptions): JobsOptions {
  if (!opts?.hookscope) return opts;
  const { hookscope, ...rest } = opts;
  return rest;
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
