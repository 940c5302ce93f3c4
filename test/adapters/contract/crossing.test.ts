import { Writable } from 'node:stream';
import { finished } from 'node:stream/promises';
import { beforeEach, describe, expect, test } from '@jest/globals';
import * as h from 'hookscope';
import { frameworks, MOUNT } from '../../support/frameworks';
import { allClosed, batcher, gate, isolate, sleep, until, withCode } from '../../support/helpers';
import { servers } from '../../support/serve';

// The adapter contract, part 4: a request gets its own user, or it is told that it might not.

const seen = isolate();
const { serve } = servers();
const ids = ['a', 'b', 'c'];
const { useUser, updateUser } = h.createUserHook(h.useRequestId);
const [useSecret] = h.createHook({ name: 'useSecret', sensitive: true, data: h.useRequestId });
const userOrCode = () => useUser().catch((error) => error.code);
const ask = async (client, id, request) =>
  (await client.send('/items/1', { id, ...request })).json();
const together = (client) => Promise.all(ids.map((id) => ask(client, id)));

/** A pool whose one connection is made for its first caller, and calls back in that one's context. */
function createPool() {
  const waiting = [];
  let connection;
  return {
    query(callback) {
      connection ??= setInterval(() => waiting.splice(0).forEach((fn) => fn()), 2).unref();
      waiting.push(callback);
    },
    end: () => clearInterval(connection),
  };
}

describe.each(frameworks)('$name', (framework) => {
  async function throughPool(pool) {
    const client = await serve(
      framework,
      () => new Promise((resolve) => pool.query(() => resolve(userOrCode()))),
    );
    const answers = [];
    for (const id of ids) {
      answers.push(await ask(client, id));
      await allClosed();
    }
    pool.end();
    return answers;
  }

  test("a callback in a finished request's context gets one warning", async () => {
    expect(await throughPool(createPool())).toEqual(['a', 'a', 'a']);
    expect(seen.warnings()).toEqual([withCode('HOOK_CONTEXT_CLOSED', 'waitUntil.*bindCallbacks')]);
  });

  // Node tells of an HTTP/2 request only from 22.17.
  const whereTold = framework.http2 && parseInt(process.versions.node) < 22 ? test.skip : test;

  whereTold('a request that no adapter has seen gets a warning, and cannot sign in', async () => {
    const signIn = async () => {
      await sleep(1);
      h.useCount();
      try {
        updateUser('a');
      } catch (error) {
        return [error.code, await userOrCode()];
      }
    };
    const client = await serve(framework, signIn, { options: null });
    expect(await together(client)).toEqual(ids.map(() => ['HOOK_NO_CONTEXT', 'HOOK_NO_CONTEXT']));
    expect(seen.warnings()).toEqual([withCode('HOOK_NO_CONTEXT', '^useCount.*Mount an adapter')]);
  });

  describe('with strict', () => {
    beforeEach(() => h.configureHooks({ strict: true }));

    test("a callback in a finished request's context fails, and bindCallbacks repairs it", async () => {
      expect(await throughPool(createPool())).toEqual([
        'a',
        'HOOK_CONTEXT_CLOSED',
        'HOOK_CONTEXT_CLOSED',
      ]);
      expect(seen.warnings()).toEqual([withCode('HOOK_CONTEXT_CLOSED')]);
      expect(await throughPool(h.bindCallbacks(createPool()))).toEqual(ids);
    });

    test("the handler is right after a step that calls back in another request's context", async () => {
      const later = batcher();
      const lose = (req, res, next) => later(next);
      const steps = framework.restores ? [lose] : [lose, MOUNT];
      expect(await together(await serve(framework, useUser, { steps }))).toEqual(ids);
    });

    test('a streamed body, waitUntil work and cleanups may use a sensitive hook', async () => {
      const log = [];
      const client = await serve(framework, async function* () {
        const id = h.useRequestId();
        const note = () => log.push(useSecret() === id);
        h.waitUntil(sleep(30).then(note));
        h.onCleanup(() => sleep(1).then(note));
        for (const part of ['"x', 'y"']) yield await sleep(3, part).finally(note);
      });
      expect(await together(client)).toEqual(ids.map(() => 'xy'));
      await until(() => log.length === 12);
      expect(log).not.toContain(false);
    });

    test('a unit test may use the global context once the request is over', async () => {
      await ask(await serve(framework, useUser), 'a');
      await allClosed();
      updateUser('tester');
      expect(await useUser()).toBe('tester');
    });

    if (!framework.raw) return;

    test('every listener of req and res may, also one that comes after the cleanups', async () => {
      const log = [];
      const client = await serve(framework, ({ req, res }) => {
        const listen = (emitter, event) =>
          emitter.on(event, () =>
            log.push(`${event} ${useSecret()} ${h.updateState({ event }).event}`),
          );
        for (const event of ['end', 'close']) listen(req.resume(), event);
        for (const event of ['finish', 'close']) listen(res, event);
      });
      await ask(client, 'a', { parts: ['x', 'y'], headers: { 'content-type': 'text/plain' } });
      await until(() => log.length === 4);
      expect(log.sort()).toEqual([
        'close a close',
        'close a close',
        'end a end',
        'finish a finish',
      ]);
    });

    test('a listener has the overrides of the code that added it, and can be removed', async () => {
      const log = [];
      const client = await serve(framework, async ({ req, res }) => {
        const note = (label) => () => log.push(`${label} ${useSecret()}`);
        const removed = note('removed');
        res.on('finish', note('before'));
        await h.withHook(useSecret, 'other', () => {
          res.once('finish', note('under')).once('finish', removed).off('finish', removed);
          req.once('data', note('data')).resume();
          return new Promise((resolve) => req.on('end', note('end')).on('end', resolve));
        });
        res.on('finish', note('after'));
      });
      await ask(client, 'a', { parts: ['x', 'y'], headers: { 'content-type': 'text/plain' } });
      await until(() => log.includes('after a'));
      expect(log).toEqual(['data other', 'end other', 'before a', 'under other', 'after a']);
    });

    test('a body that is piped inside a transaction stays in it, and a later event does not', async () => {
      const { useDb, withTransaction } = h.createTransactionHook({
        client: () => 'client',
        transaction: (_, run) => run('tx'),
      });
      const log = [];
      const note = () => log.push(`${useDb()} ${useSecret()}`);
      const client = await serve(framework, ({ req, res }) =>
        withTransaction(() =>
          h.withHook(useSecret, 'other', () => {
            res.on('finish', note);
            return finished(req.pipe(new Writable({ write: (_, __, done) => (note(), done()) })));
          }),
        ),
      );
      await ask(client, 'a', { parts: ['x', 'y'], headers: { 'content-type': 'text/plain' } });
      await until(() => log.at(-1).startsWith('client'));
      expect([...new Set(log)]).toEqual(['tx other', 'client other']);
    });

    if (framework.http2) return;

    test('an unseen request is noticed in a body that comes late, and a test beside it is not', async () => {
      const [arrived, codes] = [gate(), []];
      const handler = ({ req }) =>
        new Promise((resolve) => {
          arrived.open();
          req.resume().on('end', () => resolve(userOrCode().then((code) => codes.push(code))));
        });
      const client = await serve(framework, handler, { options: null });
      const request = ask(client, 'a', {
        parts: ['x', 'y'],
        headers: { 'content-type': 'text/plain' },
      });
      await arrived;
      updateUser('tester');
      await request;
      expect([codes, await useUser()]).toEqual([['HOOK_NO_CONTEXT'], 'tester']);
      expect(seen.warnings()).toEqual([withCode('HOOK_NO_CONTEXT', 'no adapter')]);
    });
  });
});
