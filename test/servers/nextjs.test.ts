import { describe, expect, test } from '@jest/globals';
import { Linter } from 'eslint';
import reactHooks from 'eslint-plugin-react-hooks';
import tseslint from 'typescript-eslint';
import { docExamples } from '../support/doc-examples.js';
import { application, build, eventually, serving, start } from './support/harness';
import {
  expectOwnAnswers,
  expectOwnContexts,
  expectStreamed,
  expectWorkToOutliveClient,
  newVisitors,
  put,
} from './support/visitors';

const NEXT = 'node_modules/next/dist/bin/next';
const PRELOAD = { NODE_OPTIONS: '--import ./mount.mjs' };
let cwd;
const startNext = (env) => start(cwd, [NEXT, 'start', '--hostname', '127.0.0.1'], env);

const server = serving(async () => {
  cwd = application('nextjs', 'next');
  await build(cwd, [NEXT, 'build']);
  return startNext(PRELOAD);
});

/** Submits a page's form as a browser without JavaScript does. */
async function submit(path, visitor, fields = {}) {
  const body = new FormData();
  const page = await server.text(path, { session: 's1' });
  for (const [, name, value = ''] of page.matchAll(
    /type="hidden" name="(.*?)"(?: value="(.*?)")?/g,
  ))
    body.set(name, value.replaceAll('&quot;', '"'));
  for (const [name, value] of Object.entries(fields)) body.set(name, value);
  return server.fetch(path, {
    ...visitor,
    method: 'POST',
    headers: { origin: server.url },
    body,
  });
}

/** Calls a page's action as React does. */
async function callAction(path, visitor) {
  const [, action] = /\$ACTION_ID_(\w+)/.exec(await server.text(path, { session: 's1' }));
  const headers = { origin: server.url, 'next-action': action };
  return server.fetch(path, { ...visitor, method: 'POST', headers, body: '[]' });
}

test('visitors who come the moment that the port opens each get their own user', () =>
  expectOwnAnswers(server, (visitor) => server.text('/streamed', visitor)));

test('without --import, those visitors get their own user or an error, and later ones their own', async () => {
  const bare = await startNext();
  try {
    const greet = async (visitor) => {
      const response = await bare.fetch('/account', visitor);
      return (await response.text()).match(/Hello, \w+/)?.[0] ?? response.status;
    };
    const visitors = newVisitors();
    const answers = await Promise.all(visitors.map(greet));
    visitors.forEach(({ name }, index) =>
      expect([`Hello, ${name}`, 500]).toContain(answers[index]),
    );
    await expectOwnAnswers(bare, async (visitor) =>
      (await bare.fetch('/streamed', visitor)).text(),
    );
  } finally {
    await bare.stop();
  }
});

describe('route handlers', () => {
  test('hooks have the user and the body', async () => {
    expect(await put(server, '/items/7', 's2', '{"quantity":2}')).toEqual([
      200,
      { name: 'second', id: '7', quantity: 2 },
    ]);
  });

  test('a stranger gets a 401, and a bad body a 400', async () => {
    expect((await server.fetch('/items/7', { method: 'PUT' })).status).toBe(401);
    expect(await put(server, '/items/7', 's1', '{"quantity":"two"}')).toMatchObject([
      400,
      { issues: [{ path: 'quantity' }] },
    ]);
  });

  test('hooksHandler answers an UnauthorizedError with 401', async () => {
    expect((await server.fetch('/plain', { method: 'POST' })).status).toBe(401);
  });

  test.each([
    ['without', 'GET'],
    ['with', 'POST'],
  ])('overlap %s hooksHandler', (_, method) =>
    expectOwnAnswers(server, (visitor) => server.text('/plain', { ...visitor, method })),
  );

  test('hooksHandler joins the context of autoMount', async () => {
    const [{ id, session }] = newVisitors();
    const answer = server.text('/plain', { id, session, method: 'PUT' });
    await server.reached(id, 'waiting');
    server.release(id);
    await Promise.all([answer, server.reached(id, 'outer cleanup')]);
    expect(server.stepsOf(id).slice(2)).toEqual(['cleanup first', 'outer cleanup']);
  });

  test('without hooksHandler, an UnauthorizedError is a 500', async () => {
    expect((await server.fetch('/plain')).status).toBe(500);
    await server.logs('HOOK_UNAUTHORIZED');
  });

  test('a bound callback keeps its user inside another request, where getUser throws', async () => {
    const ask = async (session) => (await server.fetch('/queued', { session })).json();
    const answers = await Promise.all([ask('s1'), ask('s2')]);
    expect(answers.map(({ name }) => name)).toEqual(['first', 'second']);
    expect(answers.filter(({ isRefused }) => isRefused)).toHaveLength(1);
  });

  test('the cleanups wait for a handler whose client has left', () =>
    expectWorkToOutliveClient(server, '/plain'));
});

describe('server components', () => {
  test('a page greets each visitor, and requireUser gives a stranger a 401', async () => {
    expect(await server.text('/account', { session: 's1' })).toContain('Hello, first');
    expect(await server.text('/account', { session: 's2' })).toContain('Hello, second');
    expect((await server.fetch('/private')).status).toBe(401);
  });

  test('a page with revalidate is not shared, and a cached function is refused', async () => {
    expect(await server.text('/revalidated', { session: 's1' })).toContain('Hello, first');
    expect(await server.text('/revalidated', { session: 's2' })).toContain('Hello, second');
    expect((await server.fetch('/cached', { method: 'POST', session: 's1' })).status).toBe(500);
    await server.logs('unstable_cache');
  });

  test('streamed ones overlap', () => expectStreamed(server));

  test('the cleanups do not wait for one whose client has left', async () => {
    const [visitor] = newVisitors();
    const response = await server.fetch('/streamed', visitor);
    await server.reached(visitor.id, 'waiting');
    await response.body.cancel();
    await server.reached(visitor.id, 'cleanup');
    expect(server.stepsOf(visitor.id)).toEqual(['waiting first', 'cleanup first']);
  });

  test('they do wait for what it gives to waitUntil', () =>
    expectWorkToOutliveClient(server, '/streamed?kept=1'));
});

describe('server actions', () => {
  test('overlap', () =>
    expectOwnAnswers(server, async (visitor) =>
      decodeURIComponent((await submit('/act', visitor)).headers.get('location')),
    ));

  test('the request that signs in renders the new user, and so does its waitUntil work', async () => {
    const signIn = async (password) =>
      (await submit('/account', { id: password }, { password })).text();
    const [first, second] = await Promise.all([signIn('s1'), signIn('s2')]);
    expect(first).toContain('Hello, first');
    expect(second).toContain('Hello, second');
    await eventually(() => server.output().split('Signed in').length > 2);
    expect(server.output()).toMatch(/"requestId":"s1".*"name":"first"/);
    expect(server.output()).toMatch(/"requestId":"s2".*"name":"second"/);
  });

  test.each([
    ['s2', 'second'],
    ['', 'stranger'],
  ])(
    'refreshUser after setting the session to %j replaces a user who was looked up, with and without JavaScript',
    async (to, name) => {
      for (const send of [submit, callAction]) {
        const response = await send(`/switch?to=${to}`, { session: 's1' });
        expect(await response.text()).toContain(`Hello, ${name}`);
        expect(response.headers.get('set-cookie')).toContain(`session=${to};`);
      }
    },
  );

  test('without refreshUser, the page throws and shows no user', async () => {
    const response = await submit('/switch?to=s2&bare=1', { session: 's1' });
    expect([response.status, await response.text()]).toEqual([
      500,
      expect.not.stringContaining('Hello,'),
    ]);
    await server.logs('Call refreshUser()');
  });

  test('a stranger gets a 401, and a 404 without JavaScript', async () => {
    expect((await callAction('/private?open=1')).status).toBe(401);
    expect((await submit('/private?open=1', {})).status).toBe(404);
  });
});

test('a hook has one state in all bundles only if it has a key, and strict warns of one without', async () => {
  const read = async (path) => /keyed=(\S+) keyless=([\w-]+)/.exec(await server.text(path));
  const [page, route] = [await read('/pools'), await read('/pools/route')];
  expect(page[1]).toBe(route[1]);
  expect(page[2]).not.toBe(route[2]);
  await server.warns('HOOK_INVALID_ARGUMENT', 'usePool was defined in two bundles');
});

test("React's lint rule passes the recipe, and flags a hook under its own name", () => {
  const config = {
    files: ['**/*.{ts,tsx,mjs}'],
    languageOptions: { parser: tseslint.parser },
    plugins: { react: reactHooks },
    rules: { 'react/rules-of-hooks': 'error' },
  };
  const lint = ({ code, file }) => new Linter().verify(code, config, file);
  const examples = docExamples().filter(({ file }) => file.startsWith('nextjs/'));
  expect(examples.flatMap(lint)).toEqual([]);
  const renamed = examples.map(({ code, file }) => ({
    file,
    code: code.replaceAll('getLogger', 'useLog'),
  }));
  expect(renamed.flatMap(lint)).toMatchObject([{ ruleId: 'react/rules-of-hooks' }]);
});

describe('work after the response', () => {
  test('waitUntil keeps the context, and does not hold the response', async () => {
    const visitors = newVisitors();
    for (const visitor of visitors) expect(await server.text('/later', visitor)).toBe('Accepted');
    await expectOwnContexts(server, visitors);
  });

  test('the cleanups do not wait for after(), which then finds the context closed', async () => {
    const [visitor, other] = newVisitors();
    expect(await server.text('/later', { ...visitor, method: 'POST' })).toBe('Accepted');
    for (const step of ['waiting', 'cleanup']) await server.reached(visitor.id, step);
    await Promise.all([server.text('/later', other), expectOwnContexts(server, [other])]);
    server.release(visitor.id);
    await server.warns('HOOK_CONTEXT_CLOSED', "code: 'HOOK_CONTEXT_CLOSED'");
  });
});
