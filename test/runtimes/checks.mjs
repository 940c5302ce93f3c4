import assert from 'node:assert/strict';
import { Buffer } from 'node:buffer';
import { setTimeout as sleep } from 'node:timers/promises';
import { gzipSync } from 'node:zlib';

/** Checks app.mjs behind a runtime's own server, and gives the number of checks that passed. */
export async function runChecks(origin, isWorkerd = false) {
  // Workers have no client address and no files, and do not tell when a relayed body has ended.
  const ip = isWorkerd ? null : '127.0.0.1';
  let passed = 0;
  async function check(name, fn) {
    await fn().catch((cause) => Promise.reject(new Error(`Failed: ${name}`, { cause })));
    passed++;
  }
  const get = async (path) => (await fetch(origin + path)).json();
  async function logged(count) {
    for (let tries = 0; (await get('/log')).length < count; tries++) {
      assert.ok(tries < 500, `Only this was logged: ${await get('/log')}`);
      await sleep(10);
    }
  }

  await check('the core', async () =>
    assert.equal(await (await fetch(`${origin}/core`)).text(), 'ok'),
  );

  for (const adapter of ['fetch', 'Hono']) {
    const send = (path, { headers, ...init } = {}, via = adapter) =>
      fetch(`${origin}${path}${path.includes('?') ? '&' : '?'}adapter=${via}`, {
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
        await logged(expectedLog.length);
        await sleep(20);
        assert.deepEqual(await get('/reset'), expectedLog);
      });

    await scenario('overlapping requests', Array(20).fill('cleanup'), () =>
      Promise.all(
        Array.from({ length: 20 }, async (_, n) => {
          const response = await post(`[${n % 10}]`, { 'x-request-id': `r${n}` });
          assert.deepEqual(await response.json(), [`r${n}`, 1, ['1', '2'], ip, [n % 10], 3]);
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
      // Small, and each on its own connection: a server may reset one whose body it has not read.
      const closing = { connection: 'close' };
      const responses = [
        await post('{'),
        await post('x', { 'content-type': 'image/png', ...closing }),
        await post(gzipSync(Buffer.alloc(1e6)), { ...headers, ...closing }),
        await send('/private'),
        await post(' '.repeat(2001), closing),
      ];
      assert.deepEqual(
        responses.map(({ status }) => status),
        [400, 415, 413, 401, 413],
      );
      await Promise.all(responses.map((response) => response.text()));
    });

    for (const [name, method] of [
      ...['text', 'large', 'json', 'empty', 'redirect'].map((name) => [name, 'GET']),
      ['text', 'HEAD'],
    ]) {
      await scenario(`${method} of a plain response: ${name}`, ['cleanup'], async () => {
        const [ours, theirs] = [
          await send(`/${name}`, { method }),
          await send(`/${name}`, { method }, 'none'),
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

    if (!isWorkerd)
      await scenario('a relayed stream', ['end', 'cleanup'], async () => {
        assert.equal(await (await send('/relayed')).text(), 'x');
      });

    // workerd reads the body of a HEAD to its end, and so needs one that has an end.
    const [head, before] =
      isWorkerd && adapter === 'fetch' ? ['/stream?chunks=2', ['end']] : ['/idle', []];
    await scenario('a HEAD of a stream is not abandoned', [...before, 'cleanup'], async () => {
      await send(head, { method: 'HEAD' });
    });

    if (!isWorkerd)
      await scenario(
        "a relayed body, with none of the server's arguments",
        ['cleanup'],
        async () => {
          assert.equal(await (await send('/passed?bare')).text(), 'héllo');
        },
      );

    if (!isWorkerd)
      await scenario('a file that a cleanup deletes', ['exists: false', 'cleanup'], async () => {
        assert.equal((await (await send('/temporary')).arrayBuffer()).byteLength, 5e6);
      });

    await scenario(
      'work and an async cleanup that first read the request after the response',
      [`r,1,${ip ?? ''}`, 'succeeded', 'cleanup'],
      async () => {
        await (await send('/later?a=1&quiet')).text();
      },
    );

    await scenario(
      'a stream that the client leaves',
      ['cancel', 'cleanup after abort'],
      async () => {
        const controller = new AbortController();
        await (
          await send('/stream?chunks=2000', { signal: controller.signal })
        ).body
          .getReader()
          .read();
        controller.abort();
      },
    );

    // Local workerd tells no worker of this, with or without an adapter.
    if (!isWorkerd)
      await scenario(
        'a handler that the client leaves',
        ['arrived', 'finished', 'cleanup after abort'],
        async () => {
          const controller = new AbortController();
          const request = send('/slow', { signal: controller.signal }).catch(() => {});
          await logged(1);
          controller.abort();
          await request;
        },
      );
  }
  return passed;
}
