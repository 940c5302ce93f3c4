import { AsyncLocalStorage } from 'node:async_hooks';
import type { DynamicModule } from '@nestjs/common';
import type { Express, RequestHandler } from 'express';
import type { FastifyInstance } from 'fastify';
import type { MiddlewareHandler } from 'hono';
import { skeletonOn } from './skeleton';

/** A way to keep values per context. `a`, `b` and `c` are three numbers that it holds. */
export interface Subject {
  run<T>(fn: () => Promise<T>): Promise<T>;
  setA(value: number): void;
  getA(): number;
  /** Stores b = 2 and c = 3, and `others` more values after them. */
  fill(others: number): void;
  /** a + b + c, by three reads. */
  sum(): number;
  express?: RequestHandler;
  /** Called when an Express application has all its routes. */
  prepare?(app: Express): void;
  nest?(): Promise<DynamicModule>;
  fastify?(app: FastifyInstance): void;
  hono?: MiddlewareHandler;
  fetch?(handler: FetchHandler): FetchHandler;
}

type FetchHandler = (request: Request) => Promise<Response>;
export type Store = Record<string, number>;

function fillBy(set: (key: string, value: number) => void): Subject['fill'] {
  return (others) => {
    set('b', 2);
    set('c', 3);
    for (let i = 0; i < others; i++) set(`other${i}`, i);
  };
}

/** For the libraries that have `get(key)` and `set(key, value)`. */
function keyed(library: {
  get(key: string): unknown;
  set(key: string, value: number): unknown;
}): Omit<Subject, 'run'> {
  return {
    setA: (value) => library.set('a', value),
    getA: () => library.get('a') as number,
    fill: fillBy((key, value) => library.set(key, value)),
    sum: () =>
      (library.get('a') as number) + (library.get('b') as number) + (library.get('c') as number),
  };
}

async function hookscope(earlierHooks: number): Promise<Subject> {
  const { createHook, hooksMiddleware, runHookContext } = await import('hookscope');
  const { hooksPlugin } = await import('hookscope/fastify');
  // All before the first context: on Node 20, I/O after it makes every later getStore() slower.
  const { hooksMiddleware: honoMiddleware } = await import('hookscope/hono');
  const { hooksHandler } = await import('hookscope/fetch');
  const define = (count: number) =>
    Array.from({ length: count }, () => createHook({ data: () => 0 }));

  const earlier = define(earlierHooks);
  await runHookContext(() => earlier.forEach(([use]) => use()));
  const [useA, updateA] = createHook({ data: () => 0 });
  const [useB, updateB] = createHook({ data: () => 0 });
  const [useC, updateC] = createHook({ data: () => 0 });
  return {
    run: runHookContext,
    setA: updateA,
    getA: useA,
    fill(others) {
      updateB(2);
      updateC(3);
      for (const [, update] of define(others)) update(1);
    },
    sum: () => useA() + useB() + useC(),
    express: hooksMiddleware(),
    // On demand, because the adapter then loads a module of Hono.
    get hono() {
      return honoMiddleware();
    },
    fetch: hooksHandler,
    fastify: (app) => app.register(hooksPlugin),
    nest: async () => (await import('hookscope/nest')).HooksModule.forRoot(),
  };
}

function byHand(storage: AsyncLocalStorage<Store>): Subject {
  return {
    run: (fn) => storage.run({}, fn),
    setA: (value) => (storage.getStore()!.a = value),
    getA: () => storage.getStore()!.a!,
    fill: fillBy((key, value) => (storage.getStore()![key] = value)),
    sum: () => storage.getStore()!.a! + storage.getStore()!.b! + storage.getStore()!.c!,
    fetch: (handler) => (request) => storage.run({}, handler, request),
    hono: (_c, next) => storage.run({}, next),
    express: (_req, _res, next) => storage.run({}, next),
    fastify: (app) => app.addHook('onRequest', (_request, _reply, done) => storage.run({}, done)),
  };
}

/** For a server that keeps nothing per request. Its handler has a path of its own. */
function unmounted(): Subject {
  const refuse = (): never => {
    throw new Error('This subject has no context.');
  };
  return { run: refuse, setA: refuse, getA: refuse, fill: refuse, sum: refuse };
}

/** Each is loaded alone, in a process of its own. The first is the floor. */
export const subjects: Record<string, () => Promise<Subject>> = {
  AsyncLocalStorage: async () => byHand(new AsyncLocalStorage()),
  async skeleton() {
    const storage = new AsyncLocalStorage<Store>();
    return { ...byHand(storage), ...skeletonOn(storage) };
  },
  'no context': async () => unmounted(),
  async 'hookscope, not mounted'() {
    await import('hookscope');
    return unmounted();
  },
  async 'hookscope, strict'() {
    (await import('hookscope')).configureHooks({ strict: true });
    return hookscope(3);
  },
  hookscope: () => hookscope(3),
  'hookscope, 1000 hooks': () => hookscope(1000),
  async '@fastify/request-context'() {
    const { asyncLocalStorage, fastifyRequestContext, requestContext } =
      await import('@fastify/request-context');
    return {
      ...keyed(requestContext),
      run: (fn) => asyncLocalStorage.run({} as never, fn),
      fastify: (app) => app.register(fastifyRequestContext),
    };
  },
  async 'express-http-context'() {
    const { default: library } = await import('express-http-context');
    const { asyncLocalStorage } = library as unknown as {
      asyncLocalStorage: AsyncLocalStorage<unknown>;
    };
    return {
      ...keyed(library),
      run: (fn) => asyncLocalStorage.run(new Map(), fn),
      express: library.middleware,
    };
  },
  async 'nestjs-cls'() {
    const { ClsMiddleware, ClsModule, ClsServiceManager } = await import('nestjs-cls');
    const { NestFactory } = await import('@nestjs/core');
    await NestFactory.createApplicationContext(ClsModule.forRoot(), { logger: false });
    const cls = ClsServiceManager.getClsService();
    return {
      ...keyed(cls),
      run: (fn) => cls.run(fn),
      express: new ClsMiddleware({}).use,
      nest: async () => ClsModule.forRoot({ middleware: { mount: true } }),
    };
  },
};
