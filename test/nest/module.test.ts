import { once } from 'node:events';
import { afterEach, beforeAll, beforeEach, describe, expect, test } from '@jest/globals';
import * as h from 'hookscope';
import { hooksMiddleware } from 'hookscope/socket.io';
import { checkIsolation } from 'hookscope/testing';
import { io } from 'socket.io-client';
import { z } from 'zod';
import { batcher, gate, isolate, sleep, until, withCode } from '../support/helpers';
import { stacks } from './stacks';

const seen = isolate();
beforeEach(() => h.configureHooks({ strict: true }));
const closers = [];
afterEach(async () => {
  for (const close of closers.splice(0).reverse()) await close();
});
const [useName, updateName] = h.createHook({ sensitive: true });
const quiet = { logger: false, abortOnError: false };
const names = ['a', 'b', 'c'];

// The contract runs in both formats.
describe.each(stacks.filter(({ format }) => format === 'CommonJS'))(
  '$name',
  ({ load, platform }) => {
    let nest, outcomes;
    beforeAll(async () => void (nest = await load()));

    function moduleOf({ imports = [], ...rest }, configure) {
      outcomes = [];
      const onEnd = () => void outcomes.push(h.useOutcome());
      @nest.Module({ imports: [...imports, nest.HooksModule.forRoot({ onEnd })], ...rest })
      class App {
        configure = configure;
      }
      return App;
    }
    const adapter = () => new nest[`${platform}Adapter`]();

    async function listen(app) {
      closers.push(() => (app.getHttpServer().closeAllConnections(), app.close()));
      await app.listen(0, '127.0.0.1');
      const origin = `http://127.0.0.1:${app.getHttpServer().address().port}`;
      const ask = async (path, id = 'r') => {
        const response = await fetch(origin + path, { headers: { 'x-request-id': id } });
        return { status: response.status, body: await response.json() };
      };
      return { app, origin, ask };
    }
    const create = (...args) => nest.NestFactory.create(moduleOf(...args), adapter(), quiet);
    const serve = async (...args) => listen(await create(...args));
    const nextOutcome = () => until(() => outcomes.length > 0).then(() => outcomes.shift());

    describe('HTTP', () => {
      function createShop() {
        const refuse = { canActivate: () => Promise.reject(new h.UnauthorizedError()) };
        @nest.Controller()
        class Shop {
          @nest.Get('id') id() {
            return [h.useRequestId(), useName()];
          }
          @nest.Get('broken') broken() {
            throw new RangeError();
          }
          @nest.Get('missing') missing() {
            throw new nest.NotFoundException();
          }
          @nest.Get('items/:id') item(@nest.Param('id', nest.ParseIntPipe) id) {
            return id;
          }
          @nest.Get('search') search() {
            return h.useValidatedQuery(z.object({ text: z.string() }));
          }
          @nest.Get('guarded') @nest.UseGuards(refuse) guarded() {}
        }
        return Shop;
      }

      test('each application of a testing module has contexts', async () => {
        const imports = [moduleOf({ controllers: [createShop()] })];
        const compiled = await nest.Test.createTestingModule({ imports }).compile();
        for (const id of ['first', 'second']) {
          const { ask } = await listen(compiled.createNestApplication(adapter(), quiet));
          expect((await ask('/id', id)).body[0]).toBe(id);
        }
      });

      test('a middleware after one that loses the context is right', async () => {
        const later = batcher();
        const lose = (req, res, next) => later(next);
        const name = (req, res, next) => (updateName(req.headers['x-request-id']), next());
        const Shop = createShop();
        const { ask } = await serve({ controllers: [Shop] }, (consumer) =>
          consumer.apply(lose, name).forRoutes(Shop),
        );
        const answers = await Promise.all(names.map((id) => ask('/id', id)));
        expect(answers.map(({ body }) => body)).toEqual(names.map((id) => [id, id]));
      });

      test.each([
        ['/broken', 500, 'RangeError'],
        ['/missing', 404, 'NotFoundException'],
        ['/items/x', 400, 'BadRequestException'],
        ['/search', 400, 'ValidationError'],
        ['/guarded', 401, 'UnauthorizedError'],
        ['/nowhere', 404, undefined],
      ])('%s is answered with %d, and the outcome has %s', async (path, status, name) => {
        const { ask } = await serve({ controllers: [createShop()] });
        expect((await ask(path)).status).toBe(status);
        const outcome = await nextOutcome();
        expect([outcome.statusCode, outcome.error?.name]).toEqual([status, name]);
      });

      test("the library's errors are answered with their message and issues", async () => {
        const { ask } = await serve({ controllers: [createShop()] });
        expect((await ask('/search')).body).toMatchObject({
          statusCode: 400,
          message: expect.stringContaining('text'),
          issues: [{ path: 'text' }],
        });
      });

      test("an application's filter gets them unchanged, also from a middleware, and so does the outcome", async () => {
        const Shop = createShop();
        const refuse = () => Promise.reject(new h.UnauthorizedError());
        const app = await create({ controllers: [Shop] }, (consumer) =>
          consumer.apply(refuse).forRoutes('id'),
        );
        const answer = (error, host) =>
          app.getHttpAdapter().reply(host.switchToHttp().getResponse(), [error.name], 422);
        const { ask } = await listen(app.useGlobalFilters({ catch: answer }));
        for (const [path, name] of [
          ['/search', 'ValidationError'],
          ['/id', 'UnauthorizedError'],
        ]) {
          expect(await ask(path)).toEqual({ status: 422, body: [name] });
          expect((await nextOutcome()).error.name).toBe(name);
        }
      });

      test('an @Sse feed from a shared Subject fails checkIsolation until that is wrapped', async () => {
        async function check(news) {
          @nest.Controller()
          class Feed {
            @nest.Sse() feed() {
              setTimeout(() => news.next(), 40);
              return news.pipe(
                nest.rx.map(() => ({ data: h.useHeaders().host })),
                nest.rx.take(1),
                nest.rx.delay(60),
              );
            }
          }
          const { origin } = await serve({ controllers: [Feed] });
          return checkIsolation(() => fetch(origin).then((response) => response.text()), {
            concurrency: 4,
          });
        }
        await expect(check(new nest.rx.Subject())).rejects.toEqual(
          withCode('HOOK_CONTEXT_CROSSED'),
        );
        seen.warnings();
        await check(h.bindCallbacks(new nest.rx.Subject()));
      });

      test("close waits for pending work and decorated calls before a global module's shutdown", async () => {
        const log = [];
        @nest.Controller()
        class Audit {
          @nest.Get() record() {
            h.waitUntil(sleep(80).then(() => log.push('work')));
            h.onCleanup(() => log.push('cleanup'));
            return [];
          }
          @nest.RunHookContext() job() {
            return sleep(160).then(() => log.push('job'));
          }
        }
        @nest.Global()
        @nest.Module({})
        class Database {
          onApplicationShutdown() {
            log.push('database');
          }
        }
        const { app, ask } = await serve({ imports: [Database], controllers: [Audit] });
        await ask('/');
        app.get(Audit).job();
        await closers.pop()();
        expect(log).toEqual(['work', 'cleanup', 'job', 'database']);
      });
    });

    describe('messages', () => {
      const identify = {
        canActivate(context) {
          const name = context.getArgByIndex(context.getType() === 'ws' ? 1 : 0);
          if (name === 'stranger') throw new h.UnauthorizedError();
          if (name !== 'as before') updateName(name);
          return true;
        },
      };
      const who = () => sleep(10).then(() => [useName(), h.useRequest()?.method ?? 'no request']);

      function createHandlers(heard = []) {
        @nest.Controller()
        @nest.UseGuards(identify)
        class Handlers {
          @nest.MessagePattern('who') who() {
            return who();
          }
          @nest.MessagePattern('count') count() {
            return nest.rx.interval(5).pipe(
              nest.rx.take(3),
              nest.rx.map(() => useName()),
            );
          }
          @nest.EventPattern('seen') first() {
            heard.push(h.useRequestId());
          }
          @nest.EventPattern('seen') async second() {
            heard.push(await sleep(10).then(h.useRequestId));
          }
        }
        return Handlers;
      }
      const tcp = (port = 0) => ({
        transport: nest.Transport.TCP,
        options: { host: '127.0.0.1', port },
      });
      function connect(service) {
        const client = nest.ClientProxyFactory.create(tcp(service.unwrap().address().port));
        closers.push(() => client.close());
        const send = (...args) =>
          nest.rx.lastValueFrom(client.send(...args).pipe(nest.rx.toArray()));
        return { client, send };
      }
      async function hybrid(heard) {
        const app = await create({ controllers: [createHandlers(heard)] });
        const service = app.connectMicroservice(tcp());
        await app.startAllMicroservices();
        await listen(app);
        return connect(service);
      }
      async function microservice(options) {
        const service = await nest.NestFactory.createMicroservice(
          moduleOf({ controllers: [createHandlers()] }),
          { ...quiet, ...options },
        );
        closers.push(() => service.close());
        await service.listen();
        return service;
      }

      test('each on one connection has its own context, from its guard on', async () => {
        const { send } = await hybrid();
        expect(await Promise.all(names.map((name) => send('who', name)))).toEqual(
          names.map((name) => [[name, 'no request']]),
        );
        await until(() => outcomes.length === 3);
      });

      test('a stream holds its context to its last value', async () => {
        expect(await (await hybrid()).send('count', 'a')).toEqual(['a', 'a', 'a']);
        expect((await nextOutcome()).status).toBe('succeeded');
      });

      test('the handlers of one event share one context', async () => {
        const heard = [];
        (await hybrid(heard)).client.emit('seen', 'a');
        await nextOutcome();
        expect([heard, outcomes]).toEqual([[heard[0], heard[0]], []]);
      });

      test("a guard's error reaches the client and the outcome", async () => {
        const { send } = connect(await microservice(tcp()));
        await expect(send('who', 'stranger')).rejects.toMatchObject({
          status: 401,
          code: 'HOOK_UNAUTHORIZED',
        });
        expect((await nextOutcome()).error.name).toBe('UnauthorizedError');
      });

      test('a custom transport that only awaits its handlers has contexts too', async () => {
        const strategy = new (class extends nest.Server {
          listen = (done) => done();
          close() {}
        })();
        await microservice({ strategy });
        expect(await strategy.getHandlerByPattern('who')('a')).toEqual(['a', 'no request']);
      });

      async function gateway(afterInit) {
        const slow = gate();
        @nest.WebSocketGateway()
        @nest.UseGuards(identify)
        class Chat {
          afterInit = afterInit;
          @nest.SubscribeMessage('who') who() {
            return who();
          }
          @nest.SubscribeMessage('slow') slow() {
            return slow.then(who);
          }
        }
        const socket = io((await serve({ providers: [Chat] })).origin, {
          transports: ['websocket'],
          forceNew: true,
          auth: { name: 'ann' },
        });
        closers.push(() => socket.close());
        await once(socket, 'connect');
        return { socket, slow };
      }

      test("each of a gateway has its own context, and its outcome has a guard's error", async () => {
        const { socket } = await gateway();
        expect(await Promise.all(names.map((name) => socket.emitWithAck('who', name)))).toEqual(
          names.map((name) => [name, 'no request']),
        );
        socket.emit('who', 'stranger');
        await until(() => outcomes.length === 4);
        expect(outcomes[3].error.name).toBe('UnauthorizedError');
      });

      test('with the socket.io adapter, it inherits from the handshake, and holds the socket open', async () => {
        const log = [];
        const signIn = (socket, next) => {
          updateName(socket.handshake.auth.name);
          h.onCleanup(() => log.push('socket'));
          next();
        };
        const { socket, slow } = await gateway((server) =>
          server.use(hooksMiddleware()).use(signIn),
        );
        socket.emit('slow', 'as before');
        expect(await socket.emitWithAck('who', 'bob')).toEqual(['bob', 'GET']);
        expect(await socket.emitWithAck('who', 'as before')).toEqual(['ann', 'GET']);
        socket.close();
        await sleep(50);
        expect(log).toEqual([]);
        slow.open();
        await until(() => log.length > 0);
      });
    });

    describe('RunHookContext', () => {
      test("keeps a method's name, `this`, arguments and metadata", async () => {
        class Jobs {
          prefix = 'for';
          @nest.RunHookContext()
          @nest.SetMetadata('kind', 'job')
          run(name) {
            return [this.prefix, name, h.hasHookContext()];
          }
        }
        const { run } = Jobs.prototype;
        expect([run.name, Reflect.getMetadata('kind', run)]).toEqual(['run', 'job']);
        expect(await new Jobs().run('a')).toEqual(['for', 'a', true]);
      });

      test('inherits only if asked', () => {
        class Jobs {
          @nest.RunHookContext() fresh() {
            return useName();
          }
          @nest.RunHookContext({ inherit: true }) child() {
            return useName();
          }
        }
        return h.runHookContext(async () => {
          updateName('a');
          expect([await new Jobs().fresh(), await new Jobs().child()]).toEqual([undefined, 'a']);
        });
      });

      test('refuses a misspelt option', () =>
        expect(() => nest.RunHookContext({ inherits: true })).toThrow(/no option "inherits"/));
    });
  },
);
