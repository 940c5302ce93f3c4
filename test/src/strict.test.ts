import { readFileSync } from 'node:fs';
import { createServer } from 'node:http';
import { beforeEach, describe, expect, test } from '@jest/globals';
import * as h from 'hookscope';
import { hooksProcessor } from 'hookscope/bullmq';
import { hooksHandler } from 'hookscope/fetch';
import { runWithRequest } from 'hookscope/testing';
import { processState } from '../../src/shared/process-state';
import { allClosed, isolate, reactionTo, withCode } from '../support/helpers';
import { servers } from '../support/serve';

const seen = isolate();
const { start } = servers();
const [usePlain, updatePlain] = h.createHook({ data: () => 1 });
const [useSecret, updateSecret] = h.createHook({ sensitive: true, data: () => 'guest' });
const [useTenant, updateTenant] = h.createPropagatedHook({ key: 'tenant' });
const codes = () => seen.warnings().map(({ code }) => code);

// As in a program that has just started, and is no test.
beforeEach(() => void Object.assign(processState, { wasReset: false, hasServed: false }));

async function serveOne() {
  await hooksHandler(() => new Response(null))(new Request('http://localhost/'));
  await allClosed();
}

describe("the manual's table", () => {
  const rows = [
    ...readFileSync('docs/context-loss.md', 'utf8').matchAll(
      /^\| (no context|unseen request|closed context) .*/gm,
    ),
  ].map(([line]) =>
    line
      .split('|')
      .slice(1, -1)
      .map((cell) => cell.trim()),
  );

  const uses = {
    logging: [() => h.useRequestId()],
    'an update': [() => updatePlain(2), () => updateSecret('x')],
    'an update of a sensitive hook': [() => updateSecret('x')],
    'an update of a sensitive hook, or its `data`': [
      () => updateSecret('x'),
      () => h.createHook({ sensitive: true, data: () => 1 })[0](),
    ],
    'an update of a propagated hook': [() => updateTenant('x')],
    'a sensitive hook': [() => useSecret()],
    'a sensitive or propagated hook, or `inherit`': [
      () => useSecret(),
      () => useTenant(),
      () => h.createHookContext({ inherit: true }).close(),
    ],
    'any other': [() => usePlain()],
  };
  const places = {
    'no context': (fn) => fn(),
    async 'unseen request'(fn) {
      const client = await start(createServer((req, res) => res.end(fn())));
      return (await client.send()).text;
    },
    async 'closed context'(fn) {
      const context = h.createHookContext();
      await context.close();
      return context.run(fn);
    },
  };

  test('has a row for each rule', () => expect(rows).toHaveLength(13));

  test.each(rows)('%s, %s: %s, %s, %s, %s', async (where, what, ...cells) => {
    async function reaction(use, column, hasServed) {
      await h.resetGlobalContext();
      h.runInGlobalContext(useSecret);
      Object.assign(processState, { wasReset: false, hasServed });
      h.configureHooks({ strict: column > 1 });
      const traffic = column % 2 ? h.createHookContext() : undefined;
      const result = await places[where](() => reactionTo(use, seen, 'works'));
      await traffic?.close();
      const code = where === 'closed context' ? 'HOOK_CONTEXT_CLOSED' : 'HOOK_NO_CONTEXT';
      return result === code ? 'throws' : result;
    }
    for (const use of uses[what]) {
      const found = [];
      for (const column of [0, 1, 2, 3]) {
        const [before, after] = [
          await reaction(use, column, false),
          await reaction(use, column, true),
        ];
        found.push(before === after ? after : `${before}, then ${after}`);
      }
      expect(found).toEqual(cells.map((cell) => cell.replace('warns¹', 'works, then warns')));
    }
  });
});

describe('with strict', () => {
  beforeEach(() => h.configureHooks({ strict: true }));

  test.each([
    ['a request', serveOne, ['HOOK_NO_CONTEXT']],
    ['a job', () => hooksProcessor(() => {})({ opts: {} }), ['HOOK_NO_CONTEXT']],
    ['runHookContext', () => h.runHookContext(() => {}), []],
    ['runWithRequest', () => runWithRequest({}, () => {}), []],
  ])('a use in no context after %s', async (_, before, expected) => {
    await before();
    for (let n = 0; n < 3; n++) usePlain();
    expect(codes()).toEqual(expected);
  });

  test.each([
    ['a reset', h.resetGlobalContext],
    ["fallback 'allow'", () => h.configureHooks({ fallback: 'allow' })],
  ])('%s silences the uses in no context', async (_, silence) => {
    await silence();
    await serveOne();
    updateSecret('x');
    expect([usePlain(), codes()]).toEqual([1, []]);
  });

  test('a throw for a resource that was cleaned up is a warning too', async () => {
    const [useFile] = h.createHook({ data: () => 1, dispose() {} });
    const context = h.createHookContext();
    await context.close();
    for (const use of [
      () => useFile(),
      () => h.waitUntil(Promise.resolve()),
      () => h.onCleanup(() => {}),
    ])
      expect(reactionTo(() => context.run(use), seen)).toBe('HOOK_CONTEXT_CLOSED');
  });

  test.each([
    ['ann', 'bob', true],
    [{ id: 1 }, { id: 2 }, true],
    [{ id: null, name: 'a' }, { id: null, name: 'b' }, true],
    [0, 1, true],
    ['ann', 'ann', false],
    [{ roles: ['a'] }, { roles: ['a'] }, false],
    [{ id: 0, name: 'a' }, { id: 0, name: 'b' }, false],
    [{ _id: Buffer.from('a'), v: 1 }, { _id: Buffer.from('a'), v: 2 }, false],
    [{ sub: 'a', iat: 1 }, { sub: 'a', iat: 2 }, false],
    ['ann', () => 'bob', false],
    ...[undefined, null, false, '', Promise.resolve('bob')].flatMap((nobody) => [
      ['ann', nobody, false],
      [nobody, 'ann', false],
    ]),
  ])('%p and then %p in one request: a replacement is %p', async (first, second, warns) => {
    await runWithRequest({}, () => (useSecret(), updateSecret(first), updateSecret(second)));
    expect(seen.warnings()).toEqual(
      warns ? [withCode('HOOK_STATE_REPLACED', 'inherit.*withHook')] : [],
    );
  });

  test('a second carrier with another tenant is a replacement', async () => {
    const load = (tenant) => h.importContext({ baggage: `tenant=${tenant}` });
    await runWithRequest({}, () => ['acme', 'zeta'].forEach(load));
    expect(codes()).toEqual(['HOOK_STATE_REPLACED']);
  });

  test('a job, a child, an override and a plain hook may change their value', async () => {
    const twice = () => ['acme', 'zeta'].forEach(updateTenant.set);
    await h.runHookContext(twice);
    await runWithRequest({}, async () => {
      updateTenant('own');
      await h.runHookContext(twice, { inherit: true });
      h.withHook(useTenant, 'other', twice);
      [2, 3].forEach(updatePlain);
    });
    expect(codes()).toEqual([]);
  });
});
