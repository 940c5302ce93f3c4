// The application that checks.mjs talks to. It runs on Bun, Deno and workerd.
import assert from 'node:assert/strict';
import { Buffer } from 'node:buffer';
import { Hono } from 'hono';
import * as h from 'hookscope';
import { hooksHandler } from 'hookscope/fetch';
import { hooksMiddleware } from 'hookscope/hono';

const { Bun, Deno } = globalThis;
const sleep = (ms, value) => new Promise((resolve) => setTimeout(() => resolve(value), ms));
h.configureHooks({ strict: true });

async function core() {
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
  return new Response('ok');
}

const log = [];
const plain = {
  text: () => new Response('héllo'),
  large: () => new Response('x'.repeat(3e6)),
  json: () => Response.json({ a: 1 }),
  empty: () => new Response(null, { status: 204 }),
  redirect: () => Response.redirect('http://localhost/there', 307),
};
const routes = {
  core,
  log: () => Response.json(log),
  reset: () => Response.json(log.splice(0)),
  ...plain,
  async hooks(request) {
    const body = await h.readBody();
    await sleep(10);
    const bytes = (await request.arrayBuffer()).byteLength;
    return Response.json([
      h.useRequestId(),
      h.useCount(),
      h.useQuery().a,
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
    h.onCleanup(() => sleep(20).then(() => log.push(h.useOutcome().status)));
    return new Response('accepted');
  },
  relayed: ({ url }) => fetch(new URL('/trickle', url)),
  passed: ({ url }) => fetch(new URL('/text', url)),
  idle: () => new Response(new ReadableStream()),
  trickle() {
    const pull = (controller) => sleep(40).then(() => (log.push('end'), controller.close()));
    return new Response(
      new ReadableStream({ start: (out) => out.enqueue(Buffer.from('x')), pull }),
    );
  },
  async temporary() {
    const { existsSync, unlinkSync, writeFileSync } = process.getBuiltinModule('node:fs');
    const path = `${process.getBuiltinModule('node:os').tmpdir()}/hookscope-${crypto.randomUUID()}`;
    writeFileSync(path, Buffer.alloc(5e6));
    h.onCleanup(() => (unlinkSync(path), log.push(`exists: ${existsSync(path)}`)));
    return new Response(Bun ? Bun.file(path) : (await Deno.open(path)).readable);
  },
  async slow() {
    log.push('arrived');
    for (let tries = 0; !h.useAbortSignal().aborted && tries < 1000; tries++) await sleep(5);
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

const mount = (options) => ({
  fetch: hooksHandler(handler, options),
  Hono: new Hono().use(hooksMiddleware(options)).all('*', (c) => handler(c.req.raw)).fetch,
});
const [echoing, quiet] = [mount({ requestId: { echo: true }, bodyLimit: 2000 }), mount()];

export default {
  fetch(request, ...rest) {
    const query = new URL(request.url).searchParams;
    const app = (query.has('quiet') ? quiet : echoing)[query.get('adapter')] ?? route;
    return query.has('bare') ? app(request) : app(request, ...rest);
  },
};
