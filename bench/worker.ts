// One subject doing one kind of work, a turn at a time. Every result is checked.
import { once } from 'node:events';
import { createServer, type Server } from 'node:http';
import type { AddressInfo } from 'node:net';
import { byHand, withHookscope } from './built-ins';
import { subjects } from './subjects';

/** Does `count` operations, and gives a figure for them. */
type Turn = (count: number) => Promise<number>;

const [work = '', name = ''] = process.argv.slice(2);
// First: on Node 20, an import after the first context would make this subject's getStore() slower.
const builtIns = name === 'hookscope' ? await withHookscope() : byHand();
const subject = await subjects[name]!();
const { run, setA, getA, sum } = subject;

function check(actual: number, expected: number): void {
  if (actual !== expected) throw new Error(`${name} gave ${actual}, not ${expected}.`);
}

function timed(loop: (count: number) => Promise<void>): Turn {
  return async (count) => {
    const start = performance.now();
    await loop(count);
    return (performance.now() - start) * 1000;
  };
}

function readLoop(rounds: number): void {
  let total = 0;
  for (let i = 0; i < rounds; i++) total += sum();
  check(total, rounds * 6);
}

const reading = (others: number) => (): Turn =>
  timed((count) =>
    run(async () => {
      setA(1);
      subject.fill(others);
      readLoop(count / 3);
    }),
  );

/** One write, one await and three reads. */
async function handle(value: number): Promise<number> {
  setA(value);
  await null;
  return getA() + getA() + getA();
}

/** The turn gives the CPU time that the server has used so far. The parent sends the requests. */
async function serving(server: Server): Promise<Turn> {
  server.keepAliveTimeout = 600_000;
  await once(server.listen(0, '127.0.0.1'), 'listening');
  port = (server.address() as AddressInfo).port;
  return cpuTime;
}

/** The route that is asked for is in the middle of the others. */
async function onExpress(middleware: number, routes: number): Promise<Turn> {
  const app = (await import('express')).default().use(subject.express!);
  const addRoutes = (prefix: string): void => {
    for (let i = 0; i < routes / 2; i++) app.get(`/${prefix}${i}/:id`, (_req, res) => res.end());
  };
  for (let i = 0; i < middleware; i++) app.use((_req, _res, next) => next());
  addRoutes('before');
  app.get('/:n', async (req, res) => res.json({ total: await handle(Number(req.params.n)) }));
  addRoutes('after');
  subject.prepare?.(app);
  return serving(createServer(app));
}

/** A Fastify server that uses no context. */
async function withAwaits(awaits: number): Promise<Turn> {
  const app = (await import('fastify')).default();
  app.get<{ Params: { n: string } }>('/:n', async ({ params }) => {
    for (let i = 0; i < awaits; i++) await null;
    return { total: Number(params.n) * 3 };
  });
  await app.ready();
  return serving(app.server);
}

async function cpuTime(): Promise<number> {
  const { user, system } = process.cpuUsage();
  return user + system;
}

function callLoop(call: () => number, count: number): void {
  let total = 0;
  for (let i = 0; i < count; i++) total += call();
  check(total, count);
}

/** `useStateValue` is compared with another library's `get`, and the rest with code by hand. */
function calling(): Turn {
  if (work === 'useStateValue' && name !== 'hookscope') {
    return timed((count) => run(async () => (setA(1), subject.fill(0), callLoop(getA, count))));
  }
  const { run: inRequest, calls } = builtIns;
  return timed((count) => inRequest(() => callLoop(calls[work]!, count)));
}

type Serve = (options: object, handler?: unknown) => { port: number; addr: { port: number } };
const { Bun, Deno } = globalThis as { Bun?: { serve: Serve }; Deno?: { serve: Serve } };

function heapUsed(): number {
  for (let i = 0; i < 3; i++) globalThis.gc!();
  return process.memoryUsage().heapUsed;
}

const works: Record<string, () => Turn | Promise<Turn>> = {
  read: reading(0),
  crowdedRead: reading(17),
  context: () =>
    timed(async (count) => {
      for (let i = 0; i < count; i++) check(await run(() => handle(i)), i * 3);
    }),
  express: () => onExpress(0, 0),
  largeExpress: () => onExpress(10, 300),
  idle: () => withAwaits(1),
  idleWithAwaits: () => withAwaits(100),
  async nest() {
    const { Controller, Get, Module, Param } = await import('@nestjs/common');
    const { NestFactory } = await import('@nestjs/core');
    class Totals {
      async show(n: string) {
        return { total: await handle(Number(n)) };
      }
    }
    class App {}
    Param('n')(Totals.prototype, 'show', 0);
    Get(':n')(Totals.prototype, 'show', { value: Totals.prototype.show });
    Controller()(Totals);
    Module({ imports: subject.nest ? [await subject.nest()] : [], controllers: [Totals] })(App);
    const app = await NestFactory.create(App, { logger: false });
    if (!subject.nest) app.use(subject.express);
    return serving((await app.init()).getHttpServer());
  },
  async fastify() {
    const app = (await import('fastify')).default();
    subject.fastify!(app);
    app.get<{ Params: { n: string } }>('/:n', async ({ params }) => ({
      total: await handle(Number(params.n)),
    }));
    await app.ready();
    return serving(app.server);
  },
  async hono() {
    const app = new (await import('hono')).Hono().use(subject.hono!);
    app.get('/:n', async (c) => c.json({ total: await handle(Number(c.req.param('n'))) }));
    const { getRequestListener } = await import('@hono/node-server');
    return serving(createServer(getRequestListener(app.fetch)));
  },
  async dataContext() {
    const { withData } = builtIns;
    return timed(async (count) => {
      for (let i = 0; i < count; i++) check(await withData(i), i * 3);
    });
  },
  async realistic() {
    const app = (await import('fastify')).default();
    console.info = () => {};
    builtIns.realistic(app);
    await app.ready();
    return serving(app.server);
  },
  fetch() {
    const fetch = subject.fetch!(async ({ url }) =>
      Response.json({ total: await handle(Number(url.slice(url.lastIndexOf('/') + 1))) }),
    );
    const address = { hostname: '127.0.0.1', port: 0 };
    port =
      Bun?.serve({ ...address, fetch, idleTimeout: 0 }).port ??
      Deno!.serve({ ...address, onListen() {} }, fetch).addr.port;
    return cpuTime;
  },
  heap: () => async (count) => {
    let release!: () => void;
    const released = new Promise<void>((resolve) => (release = resolve));
    const before = heapUsed();
    const open = Array.from({ length: count }, (_, i) =>
      run(async () => {
        setA(i);
        await released;
        check(getA(), i);
      }),
    );
    const bytes = heapUsed() - before;
    release();
    await Promise.all(open);
    return bytes;
  },
};

let port = 0;
const turn = await (works[work] ?? calling)();
process.on('message', (count: number) => void turn(count).then((figure) => process.send!(figure)));
process.on('disconnect', () => process.exit());
process.send!(port);
