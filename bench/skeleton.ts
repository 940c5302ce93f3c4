// The adapters' main mechanisms by hand, with none of their corners. It runs the events of `req` and
// `res` in the context, sees the response end, guards each step and waits for its promise, and marks
// requests. It records no error, does not wrap `next`, and finds no step that is added later.
import type { AsyncLocalStorage } from 'node:async_hooks';
import { subscribe } from 'node:diagnostics_channel';
import { EventEmitter } from 'node:events';
import type { Express } from 'express';
import type { Store, Subject } from './subjects';

const KEY = Symbol();

interface Served {
  store: Store;
  held: number;
  isOver: boolean;
}
type Pinned = EventEmitter & { [KEY]?: Served | undefined };
type Step = (...args: never[]) => unknown;
interface Layer {
  handle: Step;
  route?: { stack: Layer[] };
}

export function skeletonOn(
  storage: AsyncLocalStorage<Store>,
): Pick<Subject, 'express' | 'fastify' | 'prepare'> {
  const { emit: plainEmit } = EventEmitter.prototype;
  function emit(this: Pinned, ...args: [string]): boolean {
    const served = this[KEY];
    if (served && args[0] === 'finish') served.isOver = true;
    if (!served || this.listenerCount(args[0]) === 0) return plainEmit.apply(this, args);
    return storage.run(served.store, Reflect.apply, plainEmit, this, args) as boolean;
  }
  const mark = {};
  subscribe('http.server.request.start', (message) => {
    const { request, response } = message as Record<'request' | 'response', Pinned>;
    request[KEY] = response[KEY] = undefined;
    request.emit = response.emit = emit as never;
    if (storage.getStore() !== mark) storage.enterWith(mark);
  });

  const open = (req: Pinned, res: Pinned, next: () => void): void => {
    const served = (req[KEY] = res[KEY] = { store: {}, held: 0, isOver: false });
    storage.run(served.store, next);
  };
  const guard = (step: Step, requestOf: (first: never) => Pinned): Step =>
    function (a: never, b: never, c: never) {
      const served = requestOf(a)[KEY];
      if (!served) return step(a, b, c);
      const result =
        storage.getStore() === served.store
          ? step(a, b, c)
          : storage.run(served.store, step, a, b, c);
      if (!(result instanceof Promise)) return result;
      const release = (): number => served.held--;
      served.held++;
      result.then(release, release);
      return result;
    };
  const guardAll = (stack: Layer[]): void => {
    for (const layer of stack) {
      layer.handle = guard(layer.handle, (req) => req);
      guardAll(layer.route?.stack ?? []);
    }
  };

  return {
    express: open,
    prepare: (app: Express) => guardAll(app.router.stack as never),
    fastify(app) {
      app.addHook('onRequest', (request, reply, done) => open(request.raw, reply.raw, done));
      app.addHook('onRoute', (route) => {
        route.handler = guard(route.handler, ({ raw }: { raw: Pinned }) => raw) as never;
      });
    },
  };
}
