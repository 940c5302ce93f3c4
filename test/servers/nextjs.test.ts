import { describe, expect, test } from '@jest/globals';
import { application, build, eventually, serving, start } from './support/harness';
import {
  expectOwnAnswers,
  expectOwnContexts,
  expectStreamed,
  expectWorkToOutliveClient,
  newVisitors,
  testStatuses,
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
  testStatuses(server);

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

  test('the cleanups wait for a handler whose client has left', () =>
    expectWorkToOutliveClient(server, '/plain'));
});

describe('server components', () => {
  test('the page greets each visitor, and is a 401 for a stranger', async () => {
    expect(await server.text('/account', { session: 's1' })).toContain('Hello, first');
    expect(await server.text('/account', { session: 's2' })).toContain('Hello, second');
    expect((await server.fetch('/account')).status).toBe(401);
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

  test('an order is answered, and its receipt is sent', async () => {
    const response = await submit('/account', { id: 'order', session: 's2' }, { quantity: '3' });
    expect(await response.text()).toContain('<output>Ordered 3 for second</output>');
    await eventually(() => server.output().includes('Receipt sent'));
    expect(server.output()).toMatch(/"requestId":"order".*"to":"second"/);
  });

  test('a ValidationError is a message in the form', async () => {
    const response = await submit('/account', { session: 's1' }, { quantity: '-1' });
    expect(response.status).toBe(200);
    expect(await response.text()).toContain('<output>Invalid request body: quantity');
  });

  test('an UnauthorizedError is a 401, and a 404 without JavaScript', async () => {
    const [, action] = /id&quot;:&quot;(\w+)/.exec(
      await server.text('/account', { session: 's1' }),
    );
    const headers = { origin: server.url, 'next-action': action };
    const called = await server.fetch('/account', { method: 'POST', headers, body: '["",null]' });
    expect(called.status).toBe(401);
    expect((await submit('/account', {}, { quantity: '3' })).status).toBe(404);
  });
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
    await server.logs('HOOK_CONTEXT_CLOSED');
  });
});
