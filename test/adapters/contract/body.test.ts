import { text as readText } from 'node:stream/consumers';
import { describe, expect, test } from '@jest/globals';
import { readBody, useBody, useValidatedBody } from 'hookscope';
import { z } from 'zod';
import { gzipBomb, json, JSON_TYPE, post, readable, refused, value } from '../../support/bodies';
import { frameworks } from '../../support/frameworks';
import { gate, isolate, sleep } from '../../support/helpers';
import { servers } from '../../support/serve';

// The adapter contract, part 4: readBody gives the right value, or a 4xx that names the cause.

isolate();
const { serve, start } = servers();
const echo = async () => ({ body: await readBody() });
const MB = 1024 * 1024;
const bomb = gzipBomb();

function attempt(fn) {
  try {
    return fn() ?? null;
  } catch (error) {
    return error.code;
  }
}

describe.each(frameworks)('$name', (framework) => {
  test.each(readable)('reads %s', async (_, request, body) => {
    const client = await serve(framework, echo);
    expect((await client.send('/items/1', request)).json()).toEqual({ body });
  });

  test.each(refused)('refuses %s', async (_, request, status, cause) => {
    const client = await serve(framework, echo);
    expect(await client.send('/items/1', request)).toMatchObject({
      status,
      text: expect.stringContaining(cause),
    });
  });

  test.each([10, 200_000])('reads a body of %i bytes that has been waiting, once', async (size) => {
    const client = await serve(framework, async () => {
      await sleep(20);
      const [first, second] = await Promise.all([readBody(), readBody()]);
      return [first[0].length, first === second];
    });
    expect(
      (await client.send('/items/1', post(JSON_TYPE, `["${'x'.repeat(size)}"]`))).json(),
    ).toEqual([size, true]);
  });

  test('names the fix when nothing has parsed the body, and works after readBody', async () => {
    const look = () => [attempt(useBody), attempt(() => useValidatedBody(z.any()))];
    const client = await serve(framework, async () => [look(), (await readBody(), look())]);
    expect((await client.send('/items/1', post(JSON_TYPE, json))).json()).toEqual([
      [framework.parses ? null : 'HOOK_BODY_NOT_READ', 'HOOK_BODY_NOT_READ'],
      [value, value],
    ]);
    expect((await client.send()).json()[0]).toEqual([null, null]);
  });

  test('takes a body of exactly bodyLimit, and no more', async () => {
    const client = await serve(framework, echo, { options: { bodyLimit: 4 } });
    const statusOf = async (request) =>
      (await client.send('/items/1', { ...post('text/plain'), ...request })).status;
    expect([await statusOf({ body: '1234' }), await statusOf({ body: '12345' })]).toEqual([
      200, 413,
    ]);
    expect([
      await statusOf({ parts: ['12', '34'] }),
      await statusOf({ parts: ['123', '45'] }),
    ]).toEqual([200, 413]);
  });

  test('refuses a small gzip that expands to 100 MB', async () => {
    const client = await serve(framework, echo);
    expect(await client.send('/items/1', post(JSON_TYPE, bomb, 'gzip'))).toMatchObject({
      status: 413,
      text: expect.stringContaining('bodyLimit'),
    });
  });

  test.each([{}, { 'content-length': 100 * MB }])(
    'refuses 100 MB sent with %p, without reading on',
    async (length) => {
      let socket;
      const server = await framework.create({ handler: echo, steps: [], options: {} });
      const client = await start(
        server.on('connection', (connection) => (socket = connection)),
        framework,
      );
      const parts = Array(1600).fill(Buffer.alloc(MB / 16, ' '));
      const { status } = await client.send('/items/1', {
        headers: { 'content-type': JSON_TYPE, ...length },
        parts,
        gapMs: 0,
      });
      expect(status).toBe(413);
      expect(socket.bytesRead).toBeLessThan(10 * MB);
    },
  );

  test.each([{ body: 'abcd' }, { parts: ['a', 'b', 'c', 'd'] }])(
    'after the response, gives all of %j or an error',
    async (body) => {
      const result = gate();
      const client = await serve(framework, () => {
        result.open(
          sleep(35)
            .then(readBody)
            .catch(({ code }) => code),
        );
      });
      client.send('/items/1', { ...post('text/plain'), ...body });
      expect(['abcd', 'HOOK_BODY_CONSUMED', 'HOOK_BODY_MALFORMED']).toContain(await result);
    },
  );

  if (!framework.raw || framework.fetch) return;

  test.each([0, 20])(
    "leaves Node's stream whole for the next reader, %i ms after the headers",
    async (delay) => {
      const client = await serve(framework, async ({ req }) => [
        await sleep(delay).then(readBody),
        await readText(req),
      ]);
      const parts = [json.slice(0, 5), json.slice(5)];
      expect((await client.send('/items/1', { ...post(JSON_TYPE), parts })).json()).toEqual([
        value,
        json,
      ]);
    },
  );

  test('says so when other code has consumed the stream', async () => {
    const client = await serve(framework, ({ req }) =>
      readText(req)
        .then(readBody)
        .catch((error) => error.code),
    );
    expect((await client.send('/items/1', post(JSON_TYPE, json))).json()).toBe(
      'HOOK_BODY_CONSUMED',
    );
  });
});
