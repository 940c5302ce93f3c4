import { once } from 'node:events';
import { createServer } from 'node:http';
import { afterEach, beforeEach, describe, expect, test } from '@jest/globals';
import * as h from 'hookscope';
import { hooksMiddleware, useSocket } from 'hookscope/socket.io';
import { Server } from 'socket.io';
import { io as connectTo } from 'socket.io-client';
import { batcher, gate, isolate, sharedQueue, sleep, until, withCode } from '../support/helpers';

const closers = [];
afterEach(async () => {
  for (const close of closers.splice(0).reverse()) await close();
});
const seen = isolate();
beforeEach(() => h.configureHooks({ strict: true }));
const { useUser, updateUser } = h.createUserHook(() => undefined);
const names = ['a', 'b', 'c'];

describe.each(['websocket', 'polling'])('over %s', (transport) => {
  async function serve(options, serverOptions) {
    const [server, log] = [createServer(), []];
    const io = new Server(server, serverOptions)
      .use(hooksMiddleware(options))
      .use((socket, next) => {
        const { name } = socket.handshake.auth;
        updateUser(name);
        h.onCleanup(() => log.push(`socket ${name} ${h.useOutcome().status}`));
        next();
      });
    await once(server.listen(0, '127.0.0.1'), 'listening');
    closers.push(() => (server.closeAllConnections(), io.close()));
    function connect(name) {
      const client = connectTo(`http://127.0.0.1:${server.address().port}`, {
        auth: { name },
        query: { room: name },
        extraHeaders: { 'x-request-id': `id-${name}` },
        transports: [transport],
        forceNew: true,
        reconnectionDelay: 10,
      });
      // A polling client says goodbye in a later request, which must not outlive the test.
      closers.push(() => (client.close(), until(() => client.io.engine.readyState === 'closed')));
      return client;
    }
    return { io, log, connect };
  }

  test.each(['onAny', 'prependAny'])(
    'an async listener of %s holds its event open',
    async (add) => {
      const { io, connect } = await serve();
      const left = gate();
      io.on('connection', (socket) => {
        async function listener(event, reply) {
          await sleep(10);
          reply([await useUser(), this === socket]);
          left.open(socket.offAny(listener).listenersAny());
        }
        socket[add](listener);
      });
      expect(await connect('a').emitWithAck('who')).toEqual(['a', true]);
      expect(await left).toEqual([]);
    },
  );

  test('each socket has its own user and handshake, also after middleware that loses the context', async () => {
    const { io, connect } = await serve();
    const later = batcher();
    io.use((socket, next) => later(next)).on('connection', (socket) => {
      const atStart = h.useRequestId();
      socket
        .use((event, next) => later(next))
        .on('who', async (reply) => {
          await sleep(5);
          reply([
            await useUser(),
            atStart,
            h.useRequestId(),
            h.useQuery().room,
            useSocket() === socket,
          ]);
        });
    });
    const answers = await Promise.all(names.map((name) => connect(name).emitWithAck('who')));
    expect(answers).toEqual(names.map((name) => [name, `id-${name}`, `id-${name}`, name, true]));
  });

  test('a middleware after one that loses the context is right from the first socket on', async () => {
    const { io, connect } = await serve();
    const [queue, passed] = [sharedQueue(), []];
    closers.push(queue.stop);
    io.use((socket, next) => queue.push(next));
    io.use((socket, next) => (passed.push(h.useRequestId()), next()));
    await once(connect('a'), 'connect');
    // One that is added later has no guard yet either.
    io.use((socket, next) => queue.push(next));
    io.use((socket, next) => (passed.push(h.useRequestId()), next()));
    await once(connect('b'), 'connect');
    expect(passed).toEqual(['id-a', 'id-b', 'id-b']);
    expect(io.sockets.sockets.size).toBe(2);
  });

  test('an adapter that is not first warns if the first socket loses its context', async () => {
    const { io, connect } = await serve();
    const queue = sharedQueue();
    closers.push(queue.stop);
    io.sockets._fns.unshift((socket, next) => next());
    io.use((socket, next) => queue.push(next));
    await once(connect('a'), 'connect');
    expect(seen.warnings()).toEqual([withCode('HOOK_NO_CONTEXT', 'first middleware')]);
  });

  test('each event is a child, cleaned up when its listeners have settled and before the socket is', async () => {
    const { io, log, connect } = await serve({ onEnd: () => log.push('end') });
    const [useResource] = h.createHook({ data: () => ({}), dispose: () => log.push('event') });
    const slow = gate();
    io.on('connection', (socket) => {
      socket.on('rename', (reply) => (updateUser('other'), useResource(), reply()));
      socket.once(
        'slow',
        (reply) => (useResource(), reply(), slow.then(useUser).then((user) => log.push(user))),
      );
      socket.on('disconnect', async () =>
        log.push(`left ${h.useAbortSignal().aborted} ${await sleep(5).then(useUser)}`),
      );
    });
    const client = connect('a');
    await client.emitWithAck('rename');
    await client.emitWithAck('slow');
    expect(log).toEqual(['event']);
    client.close();
    await until(() => log.length === 2);
    slow.open();
    await h.drainHookContexts();
    expect(log).toEqual(['event', 'left true a', 'a', 'event', 'end', 'socket a succeeded']);
  });

  test("an acknowledgement, and a disconnection that another socket causes, run in the socket's own context", async () => {
    const { io, connect } = await serve();
    const seen = [];
    io.on('connection', (socket) => {
      socket.emit('ping', () => seen.push(`ack ${h.useRequestId()}`));
      socket
        .on('kick', () => io.disconnectSockets())
        .on('disconnect', () => seen.push(`gone ${h.useRequestId()}`));
    });
    const clients = ['a', 'b'].map((name) => connect(name).on('ping', (reply) => reply()));
    await until(() => seen.length === 2);
    clients[0].emit('kick');
    await until(() => seen.length === 4);
    expect(seen.sort()).toEqual(['ack id-a', 'ack id-b', 'gone id-a', 'gone id-b']);
  });

  test('an acknowledgement runs as the user who asked for it, whoever answers', async () => {
    const { io, connect } = await serve();
    const seen = [];
    const note = async () => seen.push(`${await useUser()} ${h.useStateValue('step')}`);
    io.on('connection', (socket) =>
      socket.on('ask', () => {
        h.updateState({ step: 'asking' });
        for (const other of io.sockets.sockets.values()) other.emit('ping', note);
        socket.broadcast.timeout(20_000).emit('ping', note);
      }),
    );
    const clients = ['a', 'b'].map((name) => connect(name).on('ping', (reply) => reply()));
    await until(() => io.sockets.sockets.size === 2);
    clients[0].emit('ask');
    await until(() => seen.length === 3);
    expect(seen).toEqual(Array(3).fill('a asking'));
  });

  test('an override around next holds for the events and the disconnection', async () => {
    const { io, log, connect } = await serve();
    io.use((socket, next) => h.withHook(useUser, 'other', next)).on('connection', (socket) => {
      socket.on('who', async (reply) => reply(await useUser()));
      socket.on('disconnect', async () => log.push(await useUser()));
    });
    const client = connect('a');
    expect(await client.emitWithAck('who')).toBe('other');
    client.close();
    await until(() => log.length === 2);
    expect(log[0]).toBe('other');
  });

  test("a middleware is right after one that calls back in another socket's context", async () => {
    const { io, connect } = await serve();
    const [later, seen] = [batcher(100), []];
    const lose = (_, next) => later(next);
    const check = (name, next) => useUser().then((user) => (seen.push(user === name), next()));
    io.use(lose)
      .use((socket, next) => check(socket.handshake.auth.name, next))
      .on('connection', (socket) => {
        socket.use(lose).use(([, name], next) => check(name, next));
        socket.on('hello', (name, reply) => reply());
      });
    await Promise.all(names.map((name) => connect(name).emitWithAck('hello', name)));
    expect(seen).toEqual(Array(6).fill(true));
  });

  test('a socket that is refused is cleaned up', async () => {
    const { io, log, connect } = await serve();
    io.use((socket, next) => next(new Error('no entry')));
    const error = await new Promise((resolve) => connect('a').on('connect_error', resolve));
    await h.drainHookContexts();
    expect([error.message, log]).toEqual(['no entry', ['socket a failed']]);
  });

  test('so is one that leaves under a middleware that never answers, and an event that is dropped', async () => {
    const { io, log, connect } = await serve({ abortGraceMs: 20 });
    const arrived = gate();
    io.use((socket, next) => (socket.handshake.auth.name === 'a' ? arrived.open() : next()));
    io.on('connection', (socket) => socket.use(() => h.onCleanup(() => log.push('dropped'))));
    const client = connect('a');
    await arrived;
    client.io.engine.close();
    client.close();
    await until(() => log.length === 1);
    connect('b').emit('anything');
    await until(() => log.length === 2);
    expect(log).toEqual(['socket a abandoned', 'dropped']);
  });

  test('a socket whose state is recovered skips the middleware, and gets a fresh context', async () => {
    const { io, connect } = await serve(undefined, { connectionStateRecovery: {} });
    const seen = [];
    io.on(
      'connection',
      async (socket) => (socket.emit('hello'), seen.push([socket.recovered, await useUser()])),
    );
    const client = connect('a');
    await new Promise((resolve) => client.once('hello', resolve));
    client.io.engine.close();
    await until(() => seen.length === 2);
    expect(seen).toEqual([
      [false, 'a'],
      [true, undefined],
    ]);
  });
});
