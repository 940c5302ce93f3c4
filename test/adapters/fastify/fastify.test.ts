import { once } from 'node:events';
import { createServer } from 'node:http';
import { Readable } from 'node:stream';
import { gzipSync } from 'node:zlib';
import { afterAll, describe, expect, jest, test } from '@jest/globals';
import fastify5 from 'fastify';
import fastify4 from 'fastify4';
import * as h from 'hookscope';
import { hooksPlugin, useFastify } from 'hookscope/fastify';
import { gzipBomb, json, JSON_TYPE, post, readable, value } from '../../support/bodies';
import { gate, isolate, sharedQueue, sleep, until, withCode } from '../../support/helpers';
import { servers } from '../../support/serve';

const seen = isolate();
const { start } = servers();
const queue = sharedQueue();
afterAll(queue.stop);
const ids = ['a', 'b', 'c', 'd'];
const loseContext = (...args) => queue.push(args.at(-1));

describe.each([
  ['Fastify 4', fastify4],
  ['Fastify 5', fastify5],
])('%s', (_, fastify) => {
  async function serve(build, mount = (app) => app.register(hooksPlugin)) {
    const app = fastify();
    mount(app);
    await build(app);
    await app.ready();
    return start(app.server);
  }
  const texts = (client, request) =>
    Promise.all(ids.map(async (id) => (await client.send('/', { id, ...request })).text));

  async function outcomeOf(build, act) {
    const outcomes = [];
    const options = { onEnd: () => outcomes.push(h.useOutcome()), abortGraceMs: 600_000 };
    await act(await serve(build, (app) => app.register(hooksPlugin, options)));
    await until(() => outcomes.length > 0);
    return outcomes[0];
  }

  const sendsWebStreams = !/^4\.(1?\d|2[0-5])\./.test(fastify().version);
  (sendsWebStreams ? test : test.skip).each([
    ['a web stream', (stream) => stream],
    ['a Response', (stream) => new Response(stream)],
  ])('%s that fails is the failure of its request', async (_, toPayload) => {
    const [error, received] = [new Error('broken'), gate()];
    const stream = new ReadableStream({
      start: (out) => out.enqueue(Buffer.from('first')),
      pull: (out) => received.then(() => out.error(error)),
    });
    const outcome = await outcomeOf(
      (app) => app.get('/', async () => toPayload(stream)),
      (client) => expect(client.send('/', { onData: received.open })).rejects.toThrow(),
    );
    expect(outcome).toMatchObject({ status: 'failed', error });
  });

  test('a POST whose client leaves before the parser has begun ends with its last hook', async () => {
    const [arrived, handler] = [gate(), jest.fn()];
    const onRequest = async (request) => {
      arrived.open();
      await until(() => request.raw.closed);
    };
    const outcome = await outcomeOf(
      (app) => app.post('/', { onRequest }, handler),
      (client) => arrived.then(client.send('/', post(JSON_TYPE, json)).hangUp),
    );
    expect([outcome.status, handler.mock.calls]).toEqual(['abandoned', []]);
  });

  test.each([true, false])(
    'every hook and the handler are right after one that loses the context (register awaited: %p)',
    async (awaited) => {
      const phases = [
        'onRequest',
        'preParsing',
        'preValidation',
        'preHandler',
        'preSerialization',
        'onSend',
        'onResponse',
      ];
      const log = [];
      const client = await serve(async (app) => {
        if (awaited) await app;
        const note = (phase) => async (request) =>
          void log.push([phase, request.headers['x-request-id'] === h.useRequestId()]);
        for (const phase of phases)
          app
            .addHook(phase, (request, reply, ...rest) => queue.push(rest.at(-1)))
            .addHook(phase, note(phase));
        app.post('/', { preHandler: loseContext }, () => ({ id: h.useRequestId() }));
      });
      expect(await texts(client, { ...post(JSON_TYPE), parts: ['{', '}'] })).toEqual(
        ids.map((id) => `{"id":"${id}"}`),
      );
      await until(() => log.length === phases.length * 4);
      expect(log.filter(([, right]) => !right)).toEqual([]);
    },
  );

  test('the error handler is right when the reply is sent from a shared queue', async () => {
    const client = await serve((app) => {
      app.setErrorHandler((error, request, reply) => void reply.send(h.useRequestId()));
      app.get('/', (request, reply) => queue.push(() => reply.send(new Error())));
    });
    expect(await texts(client)).toEqual(ids);
  });

  describe('the cleanups wait for', () => {
    const fail = () => Promise.reject(new Error('failed'));
    const afterSending =
      (use) =>
      async (...args) => {
        args.at(-1).send('early');
        await use();
        return args.at(-1);
      };
    const withDone = (use) => (request, reply, payload, done) => void use().then(() => done());

    test.each([
      [
        'onResponse with done',
        false,
        (app, use) =>
          app
            .addHook('onResponse', (request, reply, done) => void use().then(done))
            .get('/', () => 'ok'),
      ],
      [
        'an error handler that has sent',
        false,
        (app, use) => app.setErrorHandler(afterSending(use)).get('/', fail),
      ],
      [
        "a route's own error handler",
        false,
        (app, use) => app.get('/', { errorHandler: afterSending(use) }, fail),
      ],
      [
        'the error handler that another passes on to',
        false,
        (app, use) => app.setErrorHandler(afterSending(use)).get('/', { errorHandler: fail }, fail),
      ],
      ['a not-found handler', false, (app, use) => app.setNotFoundHandler(afterSending(use))],
      [
        'callNotFound',
        false,
        (app, use) =>
          app
            .setNotFoundHandler(afterSending(use))
            .get('/', (request, reply) => void reply.callNotFound()),
      ],
      [
        'an async error handler',
        true,
        (app, use) => app.setErrorHandler(() => use().then(() => 'late')).get('/', fail),
      ],
      [
        'an error handler that sends from a callback',
        true,
        (app, use) =>
          app
            .setErrorHandler((error, request, reply) => void use().then(() => reply.send('late')))
            .get('/', fail),
      ],
      [
        'onSend with done',
        true,
        (app, use) => app.addHook('onSend', withDone(use)).get('/', async () => 'ok'),
      ],
      [
        'preSerialization with done',
        true,
        (app, use) => app.addHook('preSerialization', withDone(use)).get('/', async () => ({})),
      ],
      [
        'onError with done',
        true,
        (app, use) => app.addHook('onError', withDone(use)).get('/', fail),
      ],
    ])('%s (the client leaves: %p)', async (_, leaves, declare) => {
      const log = [];
      const use = async () => {
        h.onCleanup(() => log.push('cleanup'));
        if (leaves) request.hangUp();
        await sleep(40);
        log.push(h.useRequestId());
      };
      const client = await serve((app) => void declare(app, use));
      const request = client.send('/', { id: 'r' });
      await until(() => log.length === 2);
      expect(log).toEqual(['r', 'cleanup']);
    });
  });

  test('neither a hook that answers nor one that has no done holds up the cleanups', async () => {
    const cleanup = jest.fn();
    const client = await serve((app) => {
      app.addHook(
        'preHandler',
        (request, reply, _done) => (h.onCleanup(cleanup), void reply.send('no')),
      );
      app.addHook('onResponse', () => {}).get('/', () => 'ok');
    });
    await client.send('/');
    await until(() => cleanup.mock.calls.length === 1);
  });

  test('an override around done outlasts a later hook that loses the context', async () => {
    const override = (request, reply, done) =>
      h.withHook(h.useRequestId, { requestId: `${h.useRequestId()}!` }, done);
    const client = await serve(
      (app) => void app.get('/', { preHandler: [override, loseContext] }, () => h.useRequestId()),
    );
    expect(await texts(client)).toEqual(ids.map((id) => `${id}!`));
  });

  test('the error handler is right after an onSend hook that fails from a shared queue', async () => {
    const client = await serve((app) => {
      app.setErrorHandler((error, request, reply) => void reply.send(h.useRequestId()));
      const onSend = (request, reply, payload, done) =>
        queue.push(() => done(payload === 'ok' ? new Error() : null));
      app.get('/', { onSend }, () => 'ok');
    });
    expect(await texts(client)).toEqual(ids);
  });

  test('onResponse is right for pipelined requests, and cleanups wait for it', async () => {
    const log = [];
    const [useResource] = h.createHook({
      data: h.useRequestId,
      dispose: (id) => log.push(`cleanup ${id}`),
    });
    const later = async (request) => (
      await sleep(5),
      log.push(`${request.headers['x-request-id']} sees ${useResource()}`)
    );
    const client = await serve((app) => {
      app.addHook('onResponse', later).addHook('onResponse', later);
      app.get('/items/1', () => sleep(useResource() === 'a' ? 30 : 1, 'ok'));
    });
    client.pipeline(ids);
    await until(() => log.length === 12);
    for (const id of ids)
      expect(log.filter((line) => line.endsWith(` ${id}`))).toEqual([
        `${id} sees ${id}`,
        `${id} sees ${id}`,
        `cleanup ${id}`,
      ]);
  });

  // Fastify has had this hook since 4.14.
  const hasAbortHook = !/^4\.(\d|1[0-3])\./.test(fastify().version);

  (hasAbortHook ? test : test.skip)(
    'onRequestAbort is right when the client hangs up',
    async () => {
      const log = [];
      let arrived = 0;
      const client = await serve((app) => {
        app.addHook(
          'onRequestAbort',
          async (request) => void log.push([request.headers['x-request-id'], h.useRequestId()]),
        );
        app.get('/', async () => void (arrived++, await once(h.useAbortSignal(), 'abort')));
      });
      const requests = ids.map((id) => client.send('/', { id }));
      await until(() => arrived === 4);
      for (const request of requests) request.hangUp();
      await until(() => log.length === 4);
      expect(log.sort()).toEqual(ids.map((id) => [id, id]));
    },
  );

  test('a stream that the client leaves is wound up before the cleanups', async () => {
    const log = [];
    async function* rows() {
      h.onCleanup(() => log.push('cleanup'));
      try {
        for (;;) yield await sleep(2, 'row');
      } finally {
        await sleep(20);
        log.push('stream');
      }
    }
    const client = await serve((app) => void app.get('/', async () => Readable.from(rows())));
    const request = client.send('/', { onData: () => request.hangUp() });
    await until(() => log.length === 2);
    expect(log).toEqual(['stream', 'cleanup']);
  });

  test('hooksMiddleware works as a preHandler, with the parsed body and its own objects', async () => {
    const client = await serve(
      (app) =>
        void app.post('/:id', (request, reply) => [
          h.useBody(),
          h.useParams(),
          useFastify().request === request && useFastify().reply === reply,
        ]),
      (app) => app.addHook('preHandler', h.hooksMiddleware()),
    );
    expect((await client.send('/7', post(JSON_TYPE, json))).json()).toEqual([
      value,
      { id: '7' },
      true,
    ]);
  });

  test("inject, which emits 'finish' twice, cleans up once", async () => {
    const cleanup = jest.fn();
    const app = fastify();
    app.register(hooksPlugin).addHook('onRequest', () => h.readBody());
    app.post('/', () => (h.onCleanup(cleanup), [h.useBody(), h.useAbortSignal().aborted]));
    expect((await app.inject({ method: 'POST', url: '/', payload: value })).json()).toEqual([
      value,
      false,
    ]);
    // The request no longer counts as in flight, so a test may go on in the global context.
    h.createUserHook(() => null).updateUser('next test');
    await sleep(10);
    expect(cleanup).toHaveBeenCalledTimes(1);
  });

  test('the stream of a HEAD runs before the cleanups', async () => {
    const log = [];
    async function* rows() {
      yield await sleep(20).then(() => String(log.push('stream')));
    }
    const client = await serve((app) => {
      app.get('/', async () => (h.onCleanup(() => log.push('cleanup')), Readable.from(rows())));
    });
    await client.send('/', { method: 'HEAD' });
    await until(() => log.length === 2);
    expect(log).toEqual(['stream', 'cleanup']);
  });

  test('steps keep their names, and a reply that is decorated like a response is still a reply', async () => {
    const app = fastify()
      .register(hooksPlugin)
      .decorateReply('writeHead', () => {});
    app.get('/', { preHandler: async function checkLogin() {} }, function show() {
      return String(useFastify().reply.statusCode);
    });
    const printed = () => app.printRoutes({ includeHooks: true });
    await app.ready();
    const before = printed();
    expect([(await app.inject('/')).body, printed()]).toEqual(['200', before]);
    expect(before).toContain('checkLogin');
  });

  test('hooksMiddleware() given to register fails the start with the fix', async () => {
    await expect(fastify().register(h.hooksMiddleware()).ready()).rejects.toThrow('hooksPlugin');
  });

  describe('with its own parsers', () => {
    const echo = (app) =>
      void app.post('/', async (request) => ({
        body: await h.readBody(),
        same: request.body === h.useBody(),
      }));
    const named = /mark$|UTF-16LE|^Latin-1|1252|gzip|deflate|split/;

    test.each(readable.filter(([name]) => named.test(name) && !name.includes('only')))(
      'reads %s',
      async (_, request, body) => {
        const client = await serve(echo);
        expect((await client.send('/', request)).json()).toEqual({ body, same: true });
      },
    );

    test('the headers describe what is passed on, and the next request is not affected', async () => {
      const client = await serve(
        (app) =>
          void app.post('/', ({ headers, body }) => [
            headers['content-type'],
            headers['content-encoding'] ?? null,
            headers['content-length'],
            body,
          ]),
      );
      const latin1 = gzipSync(Buffer.from('Zoë', 'latin1'));
      expect(
        (await client.send('/', post('text/plain; charset="latin1"', latin1, 'gzip'))).json(),
      ).toEqual(['text/plain; charset=utf-8', null, '4', 'Zoë']);
      expect(
        (await client.send('/', post('text/plain; charset=latin1', 'Zoë', 'gzip'))).json(),
      ).toEqual(['text/plain; charset=latin1', 'gzip', '4', 'Zoë']);
    });

    test.each(['UTF-8', 'gzip'])(
      'a NUL byte under the false label %s is left alone',
      async (coding) => {
        const client = await serve((app) => void app.post('/', ({ body }) => [body]));
        expect((await client.send('/', post('text/plain', 'a\0b', coding))).json()).toEqual([
          'a\0b',
        ]);
      },
    );

    test.each([
      [100, 200],
      [101, 413],
    ])("a parser's own limit holds: %i bytes unpacked get %i", async (size, status) => {
      const client = await serve((app) => {
        app.addContentTypeParser(
          'text/csv',
          { parseAs: 'string', bodyLimit: 100 },
          async (request, text) => text,
        );
        echo(app);
      });
      expect(
        (await client.send('/', post('text/csv', gzipSync('x'.repeat(size)), 'gzip'))).status,
      ).toBe(status);
    });

    test("a parser's limit is on the bytes of the decoded text", async () => {
      const client = await serve((app) =>
        echo(
          app.addContentTypeParser(
            'a/b',
            { parseAs: 'string', bodyLimit: 100 },
            async (request, text) => text,
          ),
        ),
      );
      const status = async (size) =>
        (await client.send('/', post('a/b; charset=latin1', Buffer.alloc(size, 0xe9)))).status;
      expect([await status(50), await status(51)]).toEqual([200, 413]);
    });

    test('decodeBodies: false leaves a gzip to Fastify', async () => {
      const client = await serve(echo, (app) => app.register(hooksPlugin, { decodeBodies: false }));
      expect((await client.send('/', post(JSON_TYPE, gzipSync(json), 'gzip'))).status).toBe(400);
    });

    test('refuses a gzip that expands past its limit', async () => {
      const client = await serve(echo);
      expect((await client.send('/', post(JSON_TYPE, gzipBomb(), 'gzip'))).status).toBe(413);
    });

    test('still parses after a readBody in onRequest', async () => {
      const client = await serve((app) =>
        echo(app.addHook('onRequest', async () => void (await h.readBody()))),
      );
      for (const request of [
        { ...post(JSON_TYPE), parts: ['{"name":', '"Zoë"}'] },
        post(JSON_TYPE, gzipSync(json), 'gzip'),
      ]) {
        expect((await client.send('/', request)).json()).toEqual({ body: value, same: true });
      }
    });

    test('leaves a parser that wants the bytes alone', async () => {
      const client = await serve((app) => {
        app.addContentTypeParser(
          'application/x-raw',
          { parseAs: 'buffer' },
          async (request, bytes) => bytes.toString('hex'),
        );
        echo(app);
      });
      expect(
        (await client.send('/', post('application/x-raw', gzipSync(json), 'gzip'))).json().body,
      ).toBe(gzipSync(json).toString('hex'));
    });
  });

  test.each([
    [
      'hooksMiddleware as a hook, not called',
      (app) => app.addHook('onRequest', h.hooksMiddleware),
      'Mount hooksMiddleware() instead',
    ],
    [
      'hooksPlugin as a hook',
      (app) => app.addHook('onRequest', hooksPlugin),
      'app.register(hooksPlugin',
    ],
  ])('%s answers with the fix', async (_, mount, fix) => {
    const client = await serve((app) => void app.get('/', () => 'ok'), mount);
    expect(await client.send('/')).toMatchObject({
      status: 500,
      text: expect.stringContaining(fix),
    });
  });

  test('bad options fail the start', async () => {
    await expect(fastify().register(hooksPlugin, { bodyLimit: -1 }).ready()).rejects.toEqual(
      withCode('HOOK_INVALID_ARGUMENT', 'bodyLimit'),
    );
  });
});

test('a Fastify whose routes cannot be seen gets a context all the same, and one warning', async () => {
  const middleware = h.hooksMiddleware();
  const client = await start(
    createServer((raw, res) => {
      middleware({ raw, headers: raw.headers }, { raw: res }, () => res.end(h.useRequestId()));
    }),
  );
  for (const id of ids) expect((await client.send('/', { id })).text).toBe(id);
  expect(seen.warnings()).toEqual([withCode('HOOK_UNKNOWN_FASTIFY')]);
});

const hasHandlerTimeout = 'handlerTimeout' in fastify5().initialConfig;

(hasHandlerTimeout ? describe : describe.skip)('with handlerTimeout', () => {
  async function serve(handlerTimeout, handler) {
    const app = fastify5().register(hooksPlugin).all('/', { handlerTimeout }, handler);
    return start((await app.ready()).server);
  }

  test.each(['before', 'after'])('a signal that is taken %s the timeout aborts', async (moment) => {
    const reason = gate();
    const client = await serve(10, async (request) => {
      if (moment === 'before') h.useAbortSignal();
      await until(() => request.signal.aborted);
      reason.open(h.useAbortSignal().reason);
    });
    expect((await client.send('/')).status).toBe(503);
    expect(await reason).toMatchObject({ code: 'FST_ERR_HANDLER_TIMEOUT' });
  });

  test('the signal does not abort because the body has been read', async () => {
    const client = await serve(600_000, () => sleep(20).then(() => h.useAbortSignal().aborted));
    expect((await client.send('/', post(JSON_TYPE, json))).text).toBe('false');
  });
});
