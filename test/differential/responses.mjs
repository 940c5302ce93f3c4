import { Buffer } from 'node:buffer';
import { createReadStream, mkdtempSync, openAsBlob, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { once } from 'node:events';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import process from 'node:process';
import { Readable } from 'node:stream';
import { setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';

const { Bun, Deno } = globalThis;
const LARGE = 4_500_000;
export const sizes = { small: 300, large: LARGE };

export const folder = mkdtempSync(join(tmpdir(), 'differential-'));
process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
export const bytes = (size) => Buffer.alloc(size, 'abcdefg');
export const fileOf = (size) => join(folder, `${size}.mp4`);
for (const size of Object.values(sizes)) writeFileSync(fileOf(size), bytes(size));

const upstream = createServer((req, res) => {
  const isPacked = req.url === '/gzip';
  const body = isPacked ? gzipSync(bytes(9000)) : bytes(req.url === '/large' ? LARGE : 300);
  res.setHeader('content-type', 'text/plain').setHeader('set-cookie', ['a=1', 'b=2']);
  res.setHeader('connection', 'close').setHeader('content-length', body.length);
  if (isPacked) res.setHeader('content-encoding', 'gzip');
  res.write(body.subarray(0, 20));
  setTimeout(() => res.end(body.subarray(20)), 30);
});
await once(upstream.listen(0, '127.0.0.1'), 'listening');
export const upstreamOrigin = `http://127.0.0.1:${upstream.address().port}`;

export async function* slowly(fails = false) {
  for (const part of ['one', 'two', 'three']) yield await sleep(15, Buffer.from(part));
  await sleep(15);
  if (fails) throw new Error('broken');
}

function pulled(parts, type) {
  const pull = async (controller) => {
    const { done, value } = await parts.next();
    if (done) controller.close();
    else controller.enqueue(new Uint8Array(value));
  };
  return new ReadableStream({ type, pull });
}

function form(size) {
  const data = new FormData();
  data.set('name', 'Zoë');
  data.set('file', new Blob([bytes(size)]), 'a.txt');
  return data;
}

const fileBody = async (path) =>
  Bun ? Bun.file(path) : Deno ? (await Deno.open(path)).readable : openAsBlob(path);

const sized = Object.entries(sizes).flatMap(([name, size]) =>
  Object.entries({
    text: () => new Response('é'.repeat(size / 2)),
    json: () => Response.json({ text: 'x'.repeat(size) }, { status: 201 }),
    bytes: () => new Response(new Uint8Array(bytes(size))),
    blob: () => new Response(new Blob([bytes(size)], { type: 'image/png' })),
    form: () => new Response(form(size)),
    file: async () => new Response(await fileBody(fileOf(size))),
    relayed: () => fetch(`${upstreamOrigin}/${name}`),
    copied: () =>
      ((response) => new Response(response.body, response))(new Response('x'.repeat(size))),
    ...(Bun && { slice: () => new Response(Bun.file(fileOf(size)).slice(100, size - 100)) }),
  }).map(([kind, make]) => [`${name}-${kind}`, make]),
);

/** What a fetch-style application answers, by the last part of the path. */
export const responses = {
  ...Object.fromEntries(sized),
  empty: () => new Response(null),
  'no-content': () => new Response(null, { status: 204 }),
  redirect: () => Response.redirect('http://test/there', 307),
  params: () => new Response(new URLSearchParams({ name: 'Zoë' })),
  cookies: () =>
    new Response('ok', {
      statusText: 'Fine',
      headers: [
        ['set-cookie', 'a=1'],
        ['set-cookie', 'b=2'],
      ],
    }),
  'relayed-gzip': () => fetch(`${upstreamOrigin}/gzip`),
  compressed: () =>
    new Response(gzipSync(bytes(9000)), { headers: { 'content-encoding': 'gzip' } }),
  'compressed-stream': () =>
    new Response(pulled(slowly()).pipeThrough(new CompressionStream('gzip')), {
      headers: { 'content-encoding': 'gzip' },
    }),
  'slow-stream': () => new Response(pulled(slowly())),
  'cased-stream': () => new Response(pulled(slowly()), { headers: { 'X-Cased': '1' } }),
  'blob-stream': () => new Response(new Blob([bytes(300)], { type: 'image/png' }).stream()),
  'byte-stream': () => new Response(pulled(slowly(), 'bytes')),
  'stated-stream': () => new Response(pulled(slowly()), { headers: { 'content-length': '11' } }),
  generator: () => new Response(slowly()),
  'node-stream': () => new Response(Readable.toWeb(createReadStream(fileOf(LARGE)))),
  'finished-stream': () =>
    new Response(
      new ReadableStream({ start: (out) => (out.enqueue(new Uint8Array(bytes(9))), out.close()) }),
    ),
  'failing-stream': () => new Response(pulled(slowly(true))),
  thrown: () => Promise.reject(new Error('thrown')),
};

export const requestsFor = (names) => [
  ...names.map((name) => ({ path: `/${name}` })),
  ...names
    .filter((name) => /file/.test(name))
    .map((name) => ({ path: `/${name}`, headers: { range: 'bytes=5-14' } })),
  ...names
    .filter((name) => /^small-(text|file|relayed|blob|slice)|^slow|^blob|^cookies/.test(name))
    .map((name) => ({ method: 'HEAD', path: `/${name}` })),
  { path: '/small-json', headers: { 'accept-encoding': 'gzip' } },
  { path: '/no/route' },
];

export const upgrade = {
  path: '/upgrade',
  headers: {
    connection: 'upgrade',
    upgrade: 'websocket',
    'sec-websocket-version': 13,
    'sec-websocket-key': 'dGhlIHNhbXBsZSBub25jZQ==',
  },
};
