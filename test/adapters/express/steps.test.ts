import { once } from 'node:events';
import { createServer } from 'node:http';
import { beforeEach, describe, expect, jest, test } from '@jest/globals';
import express5 from 'express';
import express4 from 'express4';
import fc from 'fast-check';
import * as h from 'hookscope';
import { createClient } from '../../support/client';
import { listen } from '../../support/frameworks';
import { allClosed, batcher, gate, isolate, sleep, until } from '../../support/helpers';
import { servers } from '../../support/serve';

isolate();
beforeEach(() => h.configureHooks({ strict: true }));
const { start } = servers();
const ids = ['a', 'b', 'c'];
const [useId] = h.createHook({
  name: 'useId',
  sensitive: true,
  data: h.useRequestId,
  dispose() {},
});
const answer = (req, res) => void res.send(useId());
const texts = (client, path = '/') =>
  Promise.all(ids.map(async (id) => (await client.send(path, { id })).text));

function losing() {
  const later = batcher(10);
  return (req, res, next) => later(next);
}

describe.each([
  ['Express 4', express4],
  ['Express 5', express5],
])('%s', (name, express) => {
  const createApp = () => express().set('env', 'test').use(h.hooksMiddleware());
  const serve = (app) => start(createServer(app));

  test.each([
    ['a middleware', (app) => app.use(losing(), answer)],
    ["a route's later step", (app) => app.get('/x/:id', losing(), answer)],
    ['a router', (app) => app.use('/x', express.Router().use(losing(), answer))],
    ['a sub-app', (app) => app.use('/x', express().use(losing(), answer))],
    [
      'a sub-app in a sub-app',
      (app) => app.use('/x', express().use(express().use(losing(), answer))),
    ],
    ['an app in a router', (app) => app.use(express.Router().use(express().use(losing(), answer)))],
    ['the app after a sub-app', (app) => app.use(express().use(losing())).use(answer)],
    [
      'a param callback',
      (app) =>
        app
          .use(losing())
          .param('id', answer)
          .get('/x/:id', () => {}),
    ],
    [
      'a second param callback',
      (app) =>
        app
          .param('id', losing())
          .param('id', answer)
          .get('/x/:id', () => {}),
    ],
    [
      'an error handler',
      (app, later = batcher()) =>
        app
          .use((req, res, next) => later(() => next(new Error())))
          .use((error, req, res, _next) => answer(req, res)),
    ],
    [
      'a step after req.next',
      (app, later = batcher()) => app.use((req) => later(req.next), answer),
    ],
    [
      'a route of a router that a middleware calls',
      (app, router = express.Router().use(losing()).get('/x/:id', answer)) =>
        app.use((...args) => router(...args)),
    ],
    [
      'a step that is added during the request',
      (app, lose = losing()) => app.use((req, res, next) => (app.use(lose, answer), next())),
    ],
  ])(
    '%s is right after a step that loses the context, from the first request',
    async (_, build) => {
      const app = createApp();
      build(app);
      const client = await serve(app);
      expect([await texts(client, '/x/1'), await texts(client, '/x/1')]).toEqual([ids, ids]);
    },
  );

  test('so are steps that are added, or swapped, after the first request', async () => {
    const router = express.Router().get('/first', answer);
    const app = createApp().use(router);
    const client = await serve(app);
    await texts(client, '/first');
    router
      .param('id', losing())
      .param('id', answer)
      .get('/param/:id', () => {});
    router.use('/router', losing(), answer);
    app.use('/app', express().use(losing(), answer));
    for (const path of ['/param/1', '/router', '/app'])
      expect(await texts(client, path)).toEqual(ids);

    router.stack.at(-1).handle = (req, res) => res.send(`swapped ${useId()}`);
    expect(await texts(client, '/router')).toEqual(ids.map((id) => `swapped ${id}`));
  });

  test.each([
    ['spliced in', (router, layers) => router.stack.splice(1, 1, ...layers)],
    ['in a new stack', (router, layers) => (router.stack = layers)],
  ])('so are layers that are %s after the first request', async (_, change) => {
    const pass = (req, res, next) => next();
    const router = express.Router().use(pass, pass, answer);
    const client = await serve(createApp().use(router));
    await texts(client);
    change(router, express.Router().use(losing(), answer).stack);
    expect(await texts(client)).toEqual(ids);
  });

  test("a step's next is req.next wherever it is without the adapter", async () => {
    async function compare(adapter) {
      const seen = [];
      const look = (req, res, next) => (seen.push(req.next === next), next());
      const onError = (error, req, res, next) => look(req, res, next);
      const fail = () => {
        throw new Error();
      };
      const app = express()
        .use(adapter, look, express.Router().use(look).get('/', look), look)
        .use(express().use(look), fail, onError, look);
      if (name === 'Express 5') app.use(async () => fail(), onError);
      const client = await serve(app.use(look, (req, res) => res.end()));
      await client.send('/');
      await client.send('/');
      return seen;
    }
    const plain = await compare((req, res, next) => next());
    expect(plain).toContain(true);
    expect(await compare(h.hooksMiddleware())).toEqual(plain);
  });

  test("a tool that patches the layers' prototype is given the real layers", async () => {
    const app = createApp().use(answer);
    const { stack } = app._router ?? app.router;
    const client = await serve(app);
    await texts(client);
    const prototype = Object.getPrototypeOf(stack[0]);
    const spy = jest.spyOn(prototype, prototype.handleRequest ? 'handleRequest' : 'handle_request');
    await client.send('/');
    expect(spy.mock.contexts.map((layer) => stack.indexOf(layer))).toEqual([...stack.keys()]);
  });

  test('a request does not look at the layers that Express does not reach', async () => {
    const app = createApp().use((req, res, next) => next(), answer);
    for (let n = 0; n < 20; n++) app.get(`/${n}`, answer);
    const client = await serve(app);
    await texts(client);
    const { stack } = app._router ?? app.router;
    const get = jest.fn().mockReturnValue(stack.at(-2));
    Object.defineProperty(stack, stack.length - 2, { get });
    expect([await texts(client), get.mock.calls.length]).toEqual([ids, 0]);
  });

  test('an adapter that is mounted in a router covers the rest of the app', async () => {
    const app = express().use(
      express.Router().use(h.hooksMiddleware(), losing()),
      losing(),
      answer,
    );
    expect(await texts(await serve(app))).toEqual(ids);
  });

  test('an override around next is kept, also across a step that loses the context', async () => {
    const override = (req, res, next) => h.withHook(useId, `${useId()}!`, next);
    const onEnd = (req, res, next) => req.resume().on('end', next);
    const client = await serve(createApp().use(override, losing(), onEnd, answer));
    const send = async (id) => (await client.send('/', { id, parts: ['x'] })).text;
    expect(await Promise.all(ids.map(send))).toEqual(ids.map((id) => `${id}!`));
  });

  test.each([
    ['a middleware', (app, step) => app.use(step)],
    ['a handler in a sub-app', (app, step) => app.use(express().get('/:id', step))],
    ['a param callback', (app, step) => app.param('id', step).get('/:id', () => {})],
    [
      'an error handler',
      (app, step) =>
        app
          .use((req, res, next) => next(new Error()))
          .use((error, req, res, _next) => step(req, res)),
    ],
  ])('%s that goes on after sending holds the cleanups', async (_, build) => {
    const [app, log] = [createApp(), []];
    build(app, async (req, res) => {
      h.onCleanup(() => log.push('cleanup'));
      res.send('early');
      await sleep(30);
      log.push(useId());
    });
    await (await serve(app)).send('/1', { id: 'r' });
    await until(() => log.length === 2);
    expect(log).toEqual(['r', 'cleanup']);
  });

  test.each([
    ['gives up', ['cleanup'], () => once(h.useAbortSignal(), 'abort')],
    [
      'has settled, but answers from a callback',
      ['answered', 'cleanup'],
      async (res, log) =>
        void res.on('close', () => setTimeout(() => (log.push('answered'), res.end()), 30)),
    ],
  ])(
    'when the client leaves, no grace period passes for a handler that %s',
    async (_, expected, handle) => {
      const [arrived, log] = [gate(), []];
      const app = createApp().get(
        '/',
        (req, res) => (h.onCleanup(() => log.push('cleanup')), arrived.open(), handle(res, log)),
      );
      const request = (await serve(app)).send('/');
      await arrived;
      request.hangUp();
      await allClosed();
      expect(log).toEqual(expected);
    },
  );

  test('the app stays as it was: its functions, their names, and what a request shows', async () => {
    async function describeApp(adapter) {
      const router = express.Router().get('/:id', function show(req, res) {
        res.json([
          { ...req }.params,
          req.route.stack[0].handle === show,
          req.app === sub,
          req.baseUrl,
        ]);
      });
      const sub = express().use(router);
      const app = express()
        .use(adapter)
        .use('/sub', sub)
        .use(function onError(error, req, res, next) {
          next(error);
        });
      const stacks = [app._router ?? app.router, sub._router ?? sub.router, router].map(
        ({ stack }) => stack,
      );
      const handles = () => stacks.flat().map(({ handle }) => handle);
      const before = handles();
      const { text } = await (await serve(app)).send('/sub/7');
      expect(handles().every((handle, index) => handle === before[index])).toBe(true);
      return [
        text,
        stacks.flat().map((layer) => [layer.name, layer.handle.length, Object.keys(layer)]),
      ];
    }
    expect(await describeApp(h.hooksMiddleware())).toEqual(
      await describeApp(function hooks(req, res, next) {
        next();
      }),
    );
  });

  test("in random apps, no step sees another request's context or a closed one", async () => {
    const kinds = [
      'pass',
      'lose',
      'await',
      'throw',
      'fail late',
      'send and go on',
      'catch',
      'catch late',
    ];
    if (name === 'Express 5') kinds.push('reject');
    const steps = fc.array(fc.constantFrom(...kinds), { minLength: 1, maxLength: 3 });
    const { list } = fc.letrec((tie) => ({
      list: fc.array(tie('node'), { minLength: 1, maxLength: 4 }),
      node: fc.oneof(
        { maxDepth: 3, depthSize: 'small' },
        fc.record({ type: fc.constantFrom('use', 'route', 'param'), steps }),
        fc.record({ type: fc.constantFrom('router', 'app'), children: tie('list') }),
      ),
    }));
    let looks = 0;

    async function tryApp(tree) {
      const [later, wrong] = [batcher(1), []];
      const look = (req) => {
        looks++;
        try {
          if (useId() !== req.headers['x-request-id']) wrong.push('crossed');
        } catch (error) {
          wrong.push(error.code);
        }
      };
      const send = (res) => void (res.headersSent || res.send('ok'));
      const acts = {
        pass: (req, res, next) => next(),
        lose: (req, res, next) => later(next),
        await: (req, res, next) => sleep(1).then(() => (look(req), next())),
        throw() {
          throw new Error();
        },
        reject: () => sleep(1).then(acts.throw),
        'fail late': (req, res, next) => later(() => next(new Error())),
        'send and go on': (req, res) => (send(res), sleep(3).then(() => look(req))),
      };
      const toStep = (kind) =>
        kind.startsWith('catch')
          ? (error, req, res, next) => (look(req), kind === 'catch' ? next() : later(next))
          : (req, res, next) => (look(req), acts[kind](req, res, next));

      function build(parent, nodes) {
        for (const { type, steps, children } of nodes) {
          if (children) parent.use(build(type === 'app' ? express() : express.Router(), children));
          else if (type === 'use') for (const kind of steps) parent.use(toStep(kind));
          else if (type === 'route') parent.get('/:id', ...steps.map(toStep));
          else
            for (const kind of steps)
              parent.param('id', toStep(kind.startsWith('catch') ? 'lose' : kind));
        }
        return parent;
      }
      const app = build(createApp(), tree)
        .use((req, res) => (look(req), send(res)))
        .use((error, req, res, _next) => (look(req), send(res)));
      const { port, stop } = await listen(createServer(app));
      const client = createClient(port);
      await texts(client, '/1');
      await allClosed();
      await sleep(4);
      client.close();
      await stop();
      expect(wrong).toEqual([]);
    }
    await fc.assert(fc.asyncProperty(list, tryApp), { seed: 20261220, numRuns: 120 });
    expect(looks).toBeGreaterThan(1000);
  });
});
