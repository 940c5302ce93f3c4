// The built package on Bun or Deno, behind the runtime's own server.
import assert from 'node:assert/strict';
import { Buffer } from 'node:buffer';
import { existsSync, unlinkSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';
import { Hono } from 'hono';
import * as h from 'hookscope';
import { hooksHandler } from 'hookscope/fetch';
import { hooksMiddleware } from 'hookscope/hono';

const { Bun, Deno } = globalThis;
if (!Bun && !Deno) throw new Error('Run this with Bun or Deno.');

h.configureHooks({ strict: true });

let passed = 0;
async function check(name, fn) {
  await fn().catch((cause) => Promise.reject(new Error(`Failed: ${name}`, { cause })));
  passed++;
}

async function until(condition) {
  for (let tries = 0; !condition(); tries++) {
    assert.ok(tries < 1000, `Still false: ${condition}`);
    await sleep(5);
  }
}

function serve(fetch) {
  const address = { hostname: '127.0.0.1', port: 0 };
  const server = Bun
    ? Bun.serve({ ...address, fetch })
    : Deno.serve({ ...address, onListen() {} }, fetch);
  const stop = () => (Bun ? server.stop(true) : server.shutdown());
  return { origin: `http://127.0.0.1:${server.port ?? server.addr.port}`, stop };
}

await check('the core', async () => {
  const log = [];
  const [useId, updateId] = h.createHook({ data: () => 'made', dispose: (id) => log.push(id) });
  const work = (id) =>
    h.runHookContext(async () => {
      updateId((made) => `${made} ${id}`);
      await sleep(5);
      return [useId(), await h.withHook(useId, 'over', () => sleep(1).then(useId)), h.useCount()];
    });
  assert.deepEqual(await Promise.all(['a', 'b'].map(work)), [
    ['made a', 'over', 1],
    ['made b', 'over', 1],
  ]);
  assert.deepEqual([log, h.hasHookContext()], [['made', 'made'], false]);
});

const log = [];
const plain = {
  text: () => new Response('héllo'),
  large: () => new Response('x'.repeat(3e6)),
  json: () => Response.json({ a: 1 }),
  empty: () => new Response(null, { status: 204 }),
  redirect: () => Response.redirect('http://localhost/there', 307),
};
const routes = {
  ...plain,
  async hooks(request) {
    const body = await h.readBody();
    await sleep(10);
    const bytes = (await request.arrayBuffer()).byteLength;
    return Response.json([
      h.useRequestId(),
      h.useCount(),
      h.useQuery(),
      h.useRequest().ip,
      body,
      bytes,
    ]);
  },
  stream() {
    let left = Number(h.useQuery().chunks);
    const pull = (controller) =>
      sleep(5).then(() =>
        left-- > 0
          ? controller.enqueue(Buffer.from(h.useRequestId()))
          : (log.push('end'), controller.close()),
      );
    return new Response(new ReadableStream({ pull, cancel: () => void log.push('cancel') }));
  },
  generator() {
    async function* parts() {
      for (let n = 0; n < 12; n++) yield Buffer.alloc(1e6, await sleep(1).then(h.useRequestId));
      log.push('end');
    }
    return new Response(ReadableStream.from(parts()));
  },
  later() {
    const read = () => [h.useRequestId(), h.useHeaders().host && h.useQuery().a, h.useRequest().ip];
    h.waitUntil(sleep(20).then(() => log.push(read().join())));
    return new Response('accepted');
  },
  relayed: () => fetch(`${bare.origin}/trickle`),
  trickle() {
    const pull = (controller) => sleep(40).then(() => (log.push('end'), controller.close()));
    return new Response(
      new ReadableStream({ start: (out) => out.enqueue(Buffer.from('x')), pull }),
    );
  },
  async temporary() {
    const path = `${tmpdir()}/hookscope-${crypto.randomUUID()}`;
    writeFileSync(path, Buffer.alloc(5e6));
    h.onCleanup(() => (unlinkSync(path), log.push(`exists: ${existsSync(path)}`)));
    return new Response(Bun ? Bun.file(path) : (await Deno.open(path)).readable);
  },
  async slow() {
    log.push('arrived');
    await until(() => h.useAbortSignal().aborted);
    await sleep(20);
    log.push('finished');
    return new Response('late');
  },
  private: () => Promise.reject(new h.UnauthorizedError()),
};
const route = (request) => routes[new URL(request.url).pathname.slice(1)](request);

function handler(request) {
  const signal = h.useAbortSignal();
  h.onCleanup(() => log.push(signal.aborted ? 'cleanup after abort' : 'cleanup'));
  return route(request);
}

const options = { requestId: { echo: true } };
const adapters = {
  fetch: hooksHandler(handler, options),
  Hono: new Hono().use(hooksMiddleware(options)).all('*', (c) => handler(c.req.raw)).fetch,
};
const bare = serve(route);

for (const [adapter, app] of Object.entries(adapters)) {
  const server = serve(app);
  const send = (path, { headers, ...init } = {}, { origin } = server) =>
    fetch(origin + path, {
      redirect: 'manual',
      ...init,
      headers: { 'x-request-id': 'r', 'accept-encoding': 'identity', ...headers },
    });
  const post = (body, headers) =>
    send('/hooks?a=1&a=2', {
      method: 'POST',
      body,
      headers: { 'content-type': 'application/json', ...headers },
    });
  const scenario = (name, expectedLog, fn) =>
    check(`${adapter}: ${name}`, async () => {
      await fn();
      await until(() => log.length >= expectedLog.length);
      await sleep(20);
      assert.deepEqual(log.splice(0), expectedLog);
    });

  await scenario('overlapping requests', Array(20).fill('cleanup'), () =>
    Promise.all(
      Array.from({ length: 20 }, async (_, n) => {
        const response = await post(`[${n % 10}]`, { 'x-request-id': `r${n}` });
        assert.deepEqual(await response.json(), [
          `r${n}`,
          1,
          { a: ['1', '2'] },
          '127.0.0.1',
          [n % 10],
          3,
        ]);
      }),
    ),
  );

  await scenario('bodies and errors', Array(6).fill('cleanup'), async () => {
    const headers = {
      'content-type': 'application/json; charset=latin1',
      'content-encoding': 'gzip',
    };
    assert.equal(
      (await (await post(gzipSync(Buffer.from('"Zoë"', 'latin1')), headers)).json())[4],
      'Zoë',
    );
    const responses = [
      await post('{'),
      await post('x', { 'content-type': 'image/png' }),
      await post(gzipSync(Buffer.alloc(1e8)), headers),
      await send('/private'),
      await post(' '.repeat(1024 * 1024 + 1), { connection: 'close' }),
    ];
    assert.deepEqual(
      responses.map(({ status }) => status),
      [400, 415, 413, 401, 413],
    );
    await Promise.all(responses.map((response) => response.text()));
  });

  for (const [name, method] of [
    ...Object.keys(plain).map((name) => [name, 'GET']),
    ['text', 'HEAD'],
  ]) {
    await scenario(`${method} of a plain response: ${name}`, ['cleanup'], async () => {
      const [ours, theirs] = [
        await send(`/${name}`, { method }),
        await send(`/${name}`, { method }, bare),
      ];
      // Hono drops the body of a HEAD, and its length with it.
      const names =
        method === 'HEAD' && adapter === 'Hono'
          ? []
          : ['content-length', 'content-type', 'location'];
      const summary = async (response) => [
        response.status,
        await response.text(),
        ...names.map((name) => response.headers.get(name)),
      ];
      assert.deepEqual(await summary(ours), await summary(theirs));
      assert.equal(ours.headers.get('x-request-id'), 'r');
    });
  }

  await scenario('a stream', ['end', 'cleanup'], async () => {
    assert.equal(await (await send('/stream?chunks=4')).text(), 'rrrr');
  });

  await scenario('a generator, read slowly', ['end', 'cleanup'], async () => {
    const response = await send('/generator');
    await sleep(100);
    assert.ok((await response.text()) === 'r'.repeat(12e6));
  });

  await scenario('a relayed stream', ['end', 'cleanup'], async () => {
    assert.equal(await (await send('/relayed')).text(), 'x');
  });

  await scenario('a file that a cleanup deletes', ['exists: false', 'cleanup'], async () => {
    assert.equal((await (await send('/temporary')).arrayBuffer()).byteLength, 5e6);
  });

  await scenario(
    'the request, first read after the response',
    ['r,1,127.0.0.1', 'cleanup'],
    async () => {
      const quiet = serve(
        adapter === 'fetch'
          ? hooksHandler(handler)
          : new Hono().use(hooksMiddleware()).all('*', (c) => handler(c.req.raw)).fetch,
      );
      await (await send('/later?a=1', {}, quiet)).text();
      await until(() => log.length === 2);
      await quiet.stop();
    },
  );

  await scenario('a stream that the client leaves', ['cancel', 'cleanup after abort'], async () => {
    const controller = new AbortController();
    await (
      await send('/stream?chunks=2000', { signal: controller.signal })
    ).body
      .getReader()
      .read();
    controller.abort();
  });

  await scenario(
    'a handler that the client leaves',
    ['arrived', 'finished', 'cleanup after abort'],
    async () => {
      const controller = new AbortController();
      const request = send('/slow', { signal: controller.signal }).catch(() => {});
      await until(() => log.length > 0);
      controller.abort();
      await request;
    },
  );

  await server.stop();
}

await bare.stop();
console.log(
  `${passed} checks passed on ${Bun ? `Bun ${Bun.version}` : `Deno ${Deno.version.deno}`}`,
);
