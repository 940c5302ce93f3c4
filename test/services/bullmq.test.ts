import { spawn } from 'node:child_process';
import { randomUUID } from 'node:crypto';
import { EventEmitter, once } from 'node:events';
import { closeSync, mkdtempSync, openSync, readFileSync, rmSync } from 'node:fs';
import { createServer } from 'node:http';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { afterAll, afterEach, describe, expect, jest, test } from '@jest/globals';
import { context, propagation, trace } from '@opentelemetry/api';
import { AsyncLocalStorageContextManager } from '@opentelemetry/context-async-hooks';
import { W3CTraceContextPropagator } from '@opentelemetry/core';
import { BasicTracerProvider } from '@opentelemetry/sdk-trace-base';
import * as bullmq6 from 'bullmq';
import { BullMQOtel } from 'bullmq-otel';
import * as bullmq5 from 'bullmq5';
import { callInternal, trustInternal } from 'docs/across-processes/internal';
import { startMail } from 'docs/across-processes/mail';
import { updateTenant, useTenant } from 'docs/across-processes/tenant';
import express from 'express';
import * as h from 'hookscope';
import { hooksProcessor, hooksQueue } from 'hookscope/bullmq';
import { Redis } from 'ioredis';
import pLimit from 'p-limit';
import { isolate, until } from '../support/helpers';
import { servers } from '../support/serve';
import { serviceUrl } from '../support/services';

const url = serviceUrl('REDIS_URL');
const connection = { url };
const redis = new Redis(url);
afterAll(() => redis.quit());

const seen = isolate();
const { start } = servers();
const [useNote, updateNote] = h.createPropagatedHook({ key: 'note' });
const as = (requestId, tenant, fn) =>
  h.runHookContext(() => (h.updateRequestId({ requestId }), updateTenant(tenant), fn()));
const whoAmI = () => [h.useRequestId(), useTenant() ?? null];
const UUID = expect.stringMatching(/^[\da-f-]{36}$/);

const closers = [];
afterEach(async () => {
  for (const close of closers.splice(0).reverse()) await close();
});

function openQueue(Queue, options) {
  const plain = new Queue(`test-${randomUUID()}`, { connection, ...options });
  closers.push(() => plain.obliterate({ force: true }).then(() => plain.close()));
  return { plain, queue: hooksQueue(plain) };
}

describe.each([
  ['BullMQ 5', bullmq5],
  ['BullMQ 6', bullmq6],
])('%s', (_, { Queue, Worker, FlowProducer }) => {
  function setUp(processor, options) {
    const { plain, queue } = openQueue(Queue, options);
    const work = () => {
      const worker = new Worker(plain.name, hooksProcessor(processor), { connection, ...options });
      closers.push(() => worker.close());
      return worker;
    };
    const results = async (count, state = 'completed') => {
      work();
      await until(async () => (await plain.getJobCountByTypes(state)) >= count);
      return (await plain.getJobs([state])).sort((a, b) => a.name.localeCompare(b.name));
    };
    return { plain, queue, work, results };
  }

  test('add and addBulk carry the context, and leave data and options as they were given', async () => {
    const { plain, queue, results } = setUp(whoAmI);
    const opts = Object.freeze({ jobId: 'mine' });
    await as('r1', 'acme', () => queue.add('a', { n: 1 }, opts));
    await as('r2', 'globex', () =>
      queue.addBulk([
        { name: 'b', data: 'text' },
        { name: 'c', data: [1] },
      ]),
    );
    await as('r3', 'initech', () => plain.add('d', {}));
    expect(await results(4)).toMatchObject([
      { id: 'mine', data: { n: 1 }, returnvalue: ['r1', 'acme'] },
      { data: 'text', returnvalue: ['r2', 'globex'] },
      { data: [1], returnvalue: ['r2', 'globex'] },
      { returnvalue: [UUID, null] },
    ]);
    expect(await redis.hget(plain.toKey('mine'), 'data')).toBe('{"n":1}');
    expect(queue).toBeInstanceOf(Queue);
  });

  test('each attempt has a fresh context, and a failing cleanup does not fail the job', async () => {
    const log = [];
    const { queue, results } = setUp(({ attemptsMade }) => {
      log.push([h.useCount(), ...whoAmI()]);
      updateTenant('changed');
      h.onCleanup(() => (log.push('cleanup'), Promise.reject(new Error('cleanup failed'))));
      if (attemptsMade === 0) throw new Error('again');
    });
    await as('r1', 'acme', () => queue.add('a', {}, { attempts: 3 }));
    await results(1);
    expect(log).toEqual([[1, 'r1', 'acme'], 'cleanup', [1, 'r1', 'acme'], 'cleanup']);
    expect(seen.errors()).toHaveLength(2);
  });

  test('onEnd and the cleanups learn how each attempt ended, after its waitUntil work', async () => {
    const { plain, queue } = openQueue(Queue);
    const [log, failure] = [[], new Error('again')];
    const note = (name) => () => log.push([name, h.useOutcome()?.status, h.useOutcome()?.error]);
    const processor = ({ attemptsMade }) => {
      h.onCleanup(note('cleanup'));
      h.waitUntil(new Promise(setImmediate).then(note('work')));
      if (attemptsMade === 0) throw failure;
    };
    await as('r1', 'acme', () => queue.add('a', {}, { attempts: 2 }));
    const worker = new Worker(plain.name, hooksProcessor(processor, { onEnd: note('end') }), {
      connection,
    });
    closers.push(() => worker.close());
    await once(worker, 'completed');
    const attempt = (...outcome) => [
      ['work', undefined, undefined],
      ['end', ...outcome],
      ['cleanup', ...outcome],
    ];
    expect(log).toEqual([...attempt('failed', failure), ...attempt('succeeded', undefined)]);
  });

  test('a carrier that cannot be imported fails its job once, with the reason, and the job is kept', async () => {
    const processor = jest.fn();
    const { plain, queue, results } = setUp(processor);
    const opts = { attempts: 3, removeOnFail: true };
    await as('r1', 'not a tenant', () => queue.add('a', {}, opts));
    await plain.add('b', {}, { ...opts, hookscope: { v: 2 } });
    expect(await results(2, 'failed')).toMatchObject([
      {
        attemptsMade: 1,
        failedReason: expect.stringMatching(/HOOK_VALIDATION_FAILED.*baggage: tenant: /),
      },
      { attemptsMade: 1, failedReason: expect.stringMatching(/HOOK_CARRIER_UNREADABLE.*Upgrade/) },
    ]);
    expect(processor).not.toHaveBeenCalled();
  });

  test('a job stored in format 1 opens whole, and the same context is stored the same way', async () => {
    const fixture = JSON.parse(readFileSync('test/services/fixtures/job-v1.json', 'utf8'));
    const { plain, queue, results } = setUp(() => [
      ...whoAmI(),
      useNote(),
      h.exportContext().baggage,
    ]);
    await redis.hset(plain.toKey((await plain.add('placeholder', {})).id), fixture);
    const [job] = await results(1);
    expect(job.returnvalue).toEqual([
      'r1',
      'acme',
      'a b,ë',
      'tenant=acme,note=a%20b%2C%C3%AB,other=1;p',
    ]);

    const { id } = await as('r1', 'acme', () => {
      h.importContext({ baggage: 'other=1;p' });
      updateNote('a b,ë');
      return queue.add('send', {}, { delay: 60_000 });
    });
    expect(JSON.parse(await redis.hget(plain.toKey(id), 'opts')).hookscope).toEqual(
      JSON.parse(fixture.opts).hookscope,
    );
  });

  test('every job of a flow gets the context, and a scheduler an empty one', async () => {
    const { queue, results } = setUp(whoAmI);
    const flows = hooksQueue(new FlowProducer({ connection }));
    closers.push(() => flows.close());
    const job = (name, ...children) => Object.freeze({ name, queueName: queue.name, children });
    await as('r1', 'acme', async () => {
      const copied = { hookscope: { v: 1, headers: { baggage: 'tenant=globex' } } };
      await queue.upsertJobScheduler('a', { every: 60_000, limit: 1 }, { opts: copied });
      await flows.add(job('b', job('c', job('d'))));
      await flows.addBulk([job('e', job('f'))]);
    });
    expect((await results(6)).map((done) => done.returnvalue)).toEqual([
      [UUID, null],
      ...Array(5).fill(['r1', 'acme']),
    ]);
  });

  test("a wrapped subclass has its private fields, and its methods' jobs get the context", async () => {
    class MailQueue extends Queue {
      #name = 'welcome';
      get kind() {
        return this.#name;
      }
      async welcome() {
        await this.waitUntilReady();
        return this.add(this.#name, {});
      }
    }
    const { plain, queue } = openQueue(MailQueue);
    const carried = async (from) =>
      (await as('r1', 'acme', () => from.welcome())).opts.hookscope?.headers.baggage;
    expect([queue.kind, await carried(queue), await carried(plain)]).toEqual([
      'welcome',
      'tenant=acme',
      undefined,
    ]);
    expect(seen.warnings()).toMatchObject([{ code: 'HOOK_QUEUE_OVERRIDE' }]);
  });

  test("a subclass's method may add in a context of its own, or later", async () => {
    class Reports extends Queue {
      addFor(tenant) {
        return as('r2', tenant, () => this.add('report', {}));
      }
      adder() {
        return () => this.add('report', {});
      }
    }
    const { queue } = openQueue(Reports);
    const jobs = [
      await as('r1', 'acme', () => queue.addFor('globex')),
      await as('r3', 'initech', await as('r1', 'acme', () => queue.adder())),
    ];
    expect(jobs.map(({ opts }) => opts.hookscope.headers.baggage)).toEqual([
      'tenant=globex',
      'tenant=initech',
    ]);
  });

  test.each([
    ['a private field', (queue) => queue.withField()],
    ['text that looks like one', (queue) => queue.withText()],
    ['super.add', (queue) => queue.bySuper()],
    ['addBulk', async (queue) => (await queue.inBulk())[0]],
    ['an arrow function', (queue) => queue.arrow()],
  ])('a method with %s carries the fresh context that it opens', async (_, add) => {
    const fresh = (fn) => as('r2', 'globex', fn);
    class Notices extends Queue {
      #name = 'notice';
      arrow = () => fresh(() => this.add('a', {}));
      withField() {
        return fresh(() => this.add(this.#name, {}));
      }
      withText() {
        return fresh(() => this.add('a', { channel: '#private' }));
      }
      bySuper() {
        return fresh(() => super.add('a', {}));
      }
      inBulk() {
        return fresh(() => this.addBulk([{ name: 'a', data: {} }]));
      }
    }
    const job = await as('r1', 'acme', () => add(openQueue(Notices).queue));
    expect(job.opts.hookscope.headers.baggage).toBe('tenant=globex');
  });

  test('a listener of a subclass is told to add through the wrapper', async () => {
    class Relay extends Queue {
      follow(bus, jobs) {
        bus.on('bare', () => jobs.push(this.add('a', {})));
        bus.on('wrapped', () => jobs.push(hooksQueue(this).add('a', {})));
      }
    }
    const [bus, jobs] = [new EventEmitter(), []];
    openQueue(Relay).queue.follow(bus, jobs);
    await as('r1', 'acme', () => bus.emit('wrapped'));
    expect([(await jobs[0]).opts.hookscope.headers.baggage, seen.warnings()]).toEqual([
      'tenant=acme',
      [],
    ]);
    await as('r1', 'acme', () => bus.emit('bare'));
    await jobs[1];
    expect(seen.warnings()).toMatchObject([
      { code: 'HOOK_QUEUE_OVERRIDE', message: expect.stringContaining('hooksQueue(this)') },
    ]);
  });

  test('an override of add keeps the context, and its default options', async () => {
    class Dropping extends Queue {
      add(name, data) {
        return super.add(name, data, { attempts: 5 });
      }
    }
    class Defaulting extends Queue {
      add(name, data, opts = { attempts: 5 }) {
        return super.add(name, data, opts);
      }
    }
    class Merging extends Queue {
      add(name, data, opts) {
        return super.add(name, data, { attempts: 5, ...opts });
      }
    }
    for (const Class of [Dropping, Defaulting, Merging]) {
      const { opts } = await as('r1', 'acme', () => openQueue(Class).queue.add('a', {}));
      expect([opts.attempts, opts.hookscope.headers.baggage]).toEqual([5, 'tenant=acme']);
    }
  });

  test.each(['plain', 'queue'])(
    'a spy on the %s sees the calls, and can be taken off',
    async (which) => {
      const both = openQueue(Queue);
      const spy = jest.spyOn(both[which], 'add').mockResolvedValue('spied');
      expect(await as('r1', 'acme', () => both.queue.add('a', 1))).toBe('spied');
      expect(both.queue.add).toHaveBeenCalledWith('a', 1, expect.anything());
      spy.mockRestore();
      expect((await as('r1', 'acme', () => both.queue.add('a', 1))).opts.hookscope.v).toBe(1);
    },
  );

  test('a job with an unreadable carrier is not kept once other failures trim the failed set', async () => {
    const { plain, work } = setUp(() => Promise.reject(new Error()));
    await plain.add('unreadable', {}, { hookscope: { v: 2 } });
    const worker = work();
    await once(worker, 'failed');
    await plain.add('other', {}, { removeOnFail: 1, delay: 20 });
    await once(worker, 'failed');
    expect((await plain.getFailed()).map(({ name }) => name)).toEqual(['other']);
  });

  test('useAbortSignal aborts when the job is cancelled', async () => {
    const { queue, work } = setUp(
      (job) => (
        setImmediate(() => worker.cancelJob(job.id)),
        once(h.useAbortSignal(), 'abort').then(() => 'cancelled')
      ),
    );
    await as('r1', 'acme', () => queue.add('a', {}));
    const worker = work();
    expect((await once(worker, 'completed'))[1]).toBe('cancelled');
  });

  test('bullmq-otel keeps its trace beside the carrier', async () => {
    context.setGlobalContextManager(new AsyncLocalStorageContextManager().enable());
    propagation.setGlobalPropagator(new W3CTraceContextPropagator());
    trace.setGlobalTracerProvider(new BasicTracerProvider());
    closers.push(() => [context, propagation, trace].forEach((api) => api.disable()));

    const traceId = () => trace.getActiveSpan().spanContext().traceId;
    const { queue, results } = setUp(() => [...whoAmI(), traceId()], {
      telemetry: new BullMQOtel({ tracerName: 'test' }),
    });
    const add = async () => (
      await queue.add('a', {}),
      await queue.addBulk([{ name: 'b', data: {} }]),
      traceId()
    );
    const sent = await as('r1', 'acme', () =>
      trace.getTracer('test').startActiveSpan('request', add),
    );
    expect((await results(2)).map((job) => job.returnvalue)).toEqual([
      ['r1', 'acme', sent],
      ['r1', 'acme', sent],
    ]);
  });
});

test('BullMQ 5: a job with repeat gets no carrier', async () => {
  const { queue } = openQueue(bullmq5.Queue);
  const job = await as('r1', 'acme', () => queue.add('a', {}, { repeat: { every: 60_000 } }));
  expect((await queue.getJob(job.id)).opts).not.toHaveProperty('hookscope');
});

test('the example in the docs logs a job with its request id and tenant', async () => {
  const info = jest.spyOn(console, 'info').mockImplementation(() => {});
  const { queue, worker } = startMail(connection);
  closers.push(() => worker.close().then(() => queue.close()));
  await Promise.all([
    once(worker, 'completed'),
    as('r1', 'acme', () => queue.add('a', { to: 'x' }, { removeOnComplete: true })),
  ]);
  expect(JSON.parse(info.mock.calls[0][0])).toMatchObject({
    requestId: 'r1',
    tenant: 'acme',
    to: 'x',
  });
});

test('2000 jobs of 50 tenants pass two services and two workers, one of which is killed', async () => {
  const JOBS = 2000;
  const { plain, queue } = openQueue(bullmq6.Queue);
  const back = express().use(h.hooksMiddleware(), trustInternal('secret'), async (req, res) => {
    await queue.add('job', { n: Number(req.query.n) }, { attempts: 3 });
    res.end();
  });
  const { port } = await start(createServer(back));
  const front = express().use(h.hooksMiddleware(), async (req, res) => {
    updateTenant(req.query.tenant);
    res
      .status((await callInternal(`http://127.0.0.1:${port}/?n=${req.query.n}`, 'secret')).status)
      .end();
  });
  const client = await start(createServer(front));

  const limit = pLimit(50);
  const send = (n) => client.send(`/?n=${n}&tenant=tenant-${n % 50}`, { id: `request-${n}` });
  const responses = await Promise.all(Array.from({ length: JOBS }, (_, n) => limit(send, n)));
  expect(responses.filter(({ status }) => status !== 200)).toEqual([]);

  // Paused until both workers are there, so that each gets its share.
  await plain.pause();
  const folder = mkdtempSync(join(tmpdir(), 'hookscope-'));
  closers.push(() => rmSync(folder, { recursive: true }));
  const workers = ['killed', 'survivor'].map((name) => {
    const log = openSync(join(folder, name), 'w');
    const child = spawn(
      process.execPath,
      ['--import', 'tsx', 'test/services/fixtures/worker.ts', plain.name],
      { stdio: ['ignore', log, 'inherit'] },
    );
    closeSync(log);
    closers.push(() => child.kill('SIGKILL'));
    return {
      child,
      lines: () => readFileSync(join(folder, name), 'utf8').split('\n').slice(0, -1),
    };
  });
  await until(async () => (await plain.getWorkersCount()) === 2, 30_000);
  await plain.resume();
  await until(() => workers[0].lines().length > 400, 30_000);
  workers[0].child.kill('SIGKILL');
  await until(async () => (await plain.getCompletedCount()) === JOBS, 60_000);

  const lines = workers.flatMap((worker) => worker.lines()).map((line) => JSON.parse(line));
  const isOwn = ({ n, requestId, tenant, message, count }) =>
    requestId === `request-${n}` &&
    tenant === `tenant-${n % 50}` &&
    count === (message === 'started' ? 1 : 2);
  expect(lines.filter((line) => !isOwn(line))).toEqual([]);
  expect(
    new Set(lines.filter(({ message }) => message === 'finished').map(({ n }) => n)).size,
  ).toBe(JOBS);

  const jobs = await plain.getCompleted();
  expect(jobs.filter((job) => job.stalledCounter > 0).length).toBeGreaterThan(0);
  expect(jobs.filter((job) => job.attemptsMade > 1)).toHaveLength(Math.ceil(JOBS / 7));
}, 120_000);
