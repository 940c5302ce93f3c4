import { createRequire } from 'node:module';
import { afterAll, afterEach, beforeAll, describe, expect, jest, test } from '@jest/globals';
import { Redis } from 'ioredis';
import { WebSocket } from 'ws';
import { packedProject, writeFiles } from '../support/packed';
import { runNode, tsc } from '../support/run';
import { serviceUrl } from '../support/services';
import {
  application,
  eventually,
  examples,
  expectOwnAnswers,
  expectOwnContexts,
  newVisitors,
  quietEnv,
  start,
} from './harness';

jest.setTimeout(60_000);
const BUILD_MS = 300_000;

let project, plain, server;

beforeAll(async () => {
  project = await packedProject('servers');
  plain = application(project, 'plain');
}, BUILD_MS);

/** Runs a server for the tests of a block, and fails one that leaves a warning or an error unclaimed. */
function serving(begin) {
  beforeAll(async () => void (server = await begin()), BUILD_MS);
  afterEach(() => {
    const { stderr } = server;
    server.stderr = '';
    expect(stderr).toBe('');
  });
  afterAll(() => server?.stop());
}

const startPlain = (file) => start(plain, ['--import', 'tsx', file]);
const text = async (path, init) => (await server.fetch(path, init)).text();

async function put(path, session, body) {
  const headers = { 'content-type': 'application/json' };
  const response = await server.fetch(path, { method: 'PUT', session, headers, body });
  return [response.status, await response.json()];
}

function testStatuses(refusalOf = (body) => body) {
  test('hooks have the user, the params and the body', async () => {
    expect(await put('/items/a%20b', 's2', '{"quantity":2}')).toEqual([
      200,
      { name: 'second', id: 'a b', quantity: 2 },
    ]);
  });

  test('an UnauthorizedError is a 401', async () => {
    const [status, body] = await put('/items/7', 'unknown', '{"quantity":2}');
    expect([status, refusalOf(body).code]).toEqual([401, 'HOOK_UNAUTHORIZED']);
  });

  test('a ValidationError is a 400 with its issues', async () => {
    const [status, body] = await put('/items/7', 's1', '{"quantity":"two"}');
    expect([status, refusalOf(body).issues]).toMatchObject([400, [{ path: 'quantity' }]]);
  });

  test('malformed JSON is a 400', async () => {
    expect((await put('/items/7', 's1', '{'))[0]).toBe(400);
  });
}

async function expectHiddenFailure() {
  const response = await server.fetch('/broken');
  expect(response.status).toBe(500);
  expect(await response.text()).not.toContain('out of stock');
}

/** Every visitor has the head of the page before any `work()` goes on. */
async function expectStreamed() {
  const visitors = newVisitors();
  const responses = await Promise.all(
    visitors.map((visitor) => server.fetch('/streamed', visitor)),
  );
  const pages = Promise.all(responses.map((response) => response.text()));
  await expectOwnContexts(server, visitors);
  expect((await pages).map((page) => [...new Set(page.match(/Loading|Served \w+/g))])).toEqual(
    visitors.map(({ name }) => ['Loading', `Served ${name}`]),
  );
}

/** A client leaves while its `work()` waits. Then a whole other request passes, so the server knows. */
async function abandon(path) {
  const [visitor, other] = newVisitors();
  const leaving = new AbortController();
  const left = text(path, { ...visitor, signal: leaving.signal }).catch((error) => error.name);
  await server.reached(visitor.id, 'waiting');
  leaving.abort();
  expect(await left).toBe('AbortError');
  await Promise.all([text(path, other), expectOwnContexts(server, [other])]);
  return visitor;
}

const expectWorkToOutliveClient = async (path) => expectOwnContexts(server, [await abandon(path)]);

test(
  'every example of the page compiles',
  async () => {
    const compilerOptions = {
      strict: true,
      noEmit: true,
      target: 'es2023',
      module: 'preserve',
      jsx: 'react-jsx',
      skipLibCheck: true,
      allowJs: true,
      checkJs: true,
      types: ['node'],
    };
    writeFiles(plain, {
      'examples.json': { compilerOptions, files: examples.map(({ file }) => file) },
    });
    expect(await tsc(['--project', 'examples.json'], { cwd: plain })).toBe('');
  },
  BUILD_MS,
);

describe('Next.js', () => {
  const NEXT = 'node_modules/next/dist/bin/next';
  const PRELOAD = { NODE_OPTIONS: '--import ./mount.mjs' };
  let cwd;
  const startNext = (env) => start(cwd, [NEXT, 'start', '--hostname', '127.0.0.1'], env);

  serving(async () => {
    cwd = application(project, 'next');
    await runNode([NEXT, 'build'], { cwd, env: quietEnv });
    return startNext(PRELOAD);
  });

  /** Submits a page's form as a browser without JavaScript does. */
  async function submit(path, visitor, fields = {}) {
    const body = new FormData();
    const page = await text(path, { session: 's1' });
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
    expectOwnAnswers(server, (visitor) => text('/streamed', visitor)));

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
    testStatuses();

    test.each([
      ['without', 'GET'],
      ['with', 'POST'],
    ])('overlap %s hooksHandler', (_, method) =>
      expectOwnAnswers(server, (visitor) => text('/plain', { ...visitor, method })),
    );

    test('hooksHandler joins the context of autoMount', async () => {
      const [{ id, session }] = newVisitors();
      const answer = text('/plain', { id, session, method: 'PUT' });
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
      expectWorkToOutliveClient('/plain'));
  });

  describe('server components', () => {
    test('the page greets each visitor, and is a 401 for a stranger', async () => {
      expect(await text('/account', { session: 's1' })).toContain('Hello, first');
      expect(await text('/account', { session: 's2' })).toContain('Hello, second');
      expect((await server.fetch('/account')).status).toBe(401);
    });

    test('a page with revalidate is not shared, and a cached function is refused', async () => {
      expect(await text('/revalidated', { session: 's1' })).toContain('Hello, first');
      expect(await text('/revalidated', { session: 's2' })).toContain('Hello, second');
      expect((await server.fetch('/cached', { method: 'POST', session: 's1' })).status).toBe(500);
      await server.logs('unstable_cache');
    });

    test('streamed ones overlap', expectStreamed);

    test('the cleanups do not wait for one whose client has left', async () => {
      const [visitor] = newVisitors();
      const response = await server.fetch('/streamed', visitor);
      await server.reached(visitor.id, 'waiting');
      await response.body.cancel();
      await server.reached(visitor.id, 'cleanup');
      expect(server.stepsOf(visitor.id)).toEqual(['waiting first', 'cleanup first']);
    });

    test('they do wait for what it gives to waitUntil', () =>
      expectWorkToOutliveClient('/streamed?kept=1'));
  });

  describe('server actions', () => {
    test('overlap', () =>
      expectOwnAnswers(server, async (visitor) =>
        decodeURIComponent((await submit('/act', visitor)).headers.get('location')),
      ));

    test('an order is answered, and its receipt is sent', async () => {
      const response = await submit('/account', { id: 'order', session: 's2' }, { quantity: '3' });
      expect(await response.text()).toContain('<output>Ordered 3 for second</output>');
      await eventually(() => server.stdout.includes('Receipt sent'));
      expect(server.stdout).toMatch(/"requestId":"order".*"to":"second"/);
    });

    test('a ValidationError is a message in the form', async () => {
      const response = await submit('/account', { session: 's1' }, { quantity: '-1' });
      expect(response.status).toBe(200);
      expect(await response.text()).toContain('<output>Invalid request body: quantity');
    });

    test('an UnauthorizedError is a 401, and a 404 without JavaScript', async () => {
      const [, action] = /id&quot;:&quot;(\w+)/.exec(await text('/account', { session: 's1' }));
      const headers = { origin: server.url, 'next-action': action };
      const called = await server.fetch('/account', { method: 'POST', headers, body: '["",null]' });
      expect(called.status).toBe(401);
      expect((await submit('/account', {}, { quantity: '3' })).status).toBe(404);
    });
  });

  describe('work after the response', () => {
    test('waitUntil keeps the context, and does not hold the response', async () => {
      const visitors = newVisitors();
      for (const visitor of visitors) expect(await text('/later', visitor)).toBe('Accepted');
      await expectOwnContexts(server, visitors);
    });

    test('the cleanups do not wait for after(), which then finds the context closed', async () => {
      const [visitor, other] = newVisitors();
      expect(await text('/later', { ...visitor, method: 'POST' })).toBe('Accepted');
      for (const step of ['waiting', 'cleanup']) await server.reached(visitor.id, step);
      await Promise.all([text('/later', other), expectOwnContexts(server, [other])]);
      server.release(visitor.id);
      await server.logs('HOOK_CONTEXT_CLOSED');
    });
  });
});

describe('Hapi', () => {
  serving(() => startPlain('hapi-app.js'));

  test('requests overlap', () => expectOwnAnswers(server, (visitor) => text('/work', visitor)));
  testStatuses();
  test('another error is a 500', expectHiddenFailure);

  test('a handler whose client has left keeps its context', async () => {
    const { id } = await abandon('/work');
    server.release(id);
    await server.reached(id, 'done');
    expect(server.stepsOf(id).slice(0, 2)).toEqual(['waiting first', 'done first']);
  });

  test('inject has no context', async () => {
    expect(await text('/has-context')).toBe('true');
    expect(server.stdout).toBe('injected: false\n');
  });
});

describe('h3 1', () => {
  serving(() => startPlain('h3-app.js'));

  test('requests overlap', () => expectOwnAnswers(server, (visitor) => text('/work', visitor)));
  testStatuses((body) => body.data);
  test('the cleanups wait for a handler whose client has left', () =>
    expectWorkToOutliveClient('/work'));

  test('another error is a 500', async () => {
    await expectHiddenFailure();
    await server.logs('out of stock');
  });

  test('without the wrapper, the statuses are right but logged as unhandled', async () => {
    expect(await put('/unwrapped', 'unknown', '{}')).toEqual([401, { statusCode: 401, stack: [] }]);
    expect(await put('/unwrapped', 's1', '{}')).toEqual([400, { statusCode: 400, stack: [] }]);
    await server.logs('[unhandled]', 2);
  });
});

describe('SvelteKit', () => {
  serving(async () => {
    const cwd = application(project, 'sveltekit');
    await runNode(['node_modules/vite/bin/vite.js', 'build'], { cwd, env: quietEnv });
    return start(cwd, ['build'], { PROTOCOL_HEADER: 'x-forwarded-proto' });
  });

  test('endpoints overlap', () => expectOwnAnswers(server, (visitor) => text('/work', visitor)));
  test('streamed loads overlap', expectStreamed);
  testStatuses();
  test('the cleanups wait for an endpoint whose client has left', () =>
    expectWorkToOutliveClient('/work'));
  test('the cleanups wait for a streamed load whose client has left', () =>
    expectWorkToOutliveClient('/streamed'));

  test('form actions overlap', () => {
    const headers = { origin: server.url, 'x-forwarded-proto': 'http', accept: 'text/html' };
    return expectOwnAnswers(server, (visitor) =>
      text('/account', { ...visitor, method: 'POST', headers, body: new URLSearchParams('a=1') }),
    );
  });

  test('a page greets its visitor, and is a 401 for a stranger', async () => {
    expect(await text('/account', { session: 's2' })).toContain('Hello, second');
    expect((await server.fetch('/account')).status).toBe(401);
  });

  test('event.fetch gets a context of its own', async () => {
    expect(JSON.parse(await text('/outer/7', { session: 's2' }))).toEqual({
      inner: { name: 'second', id: 'inner', quantity: 1 },
      outer: { id: '7' },
    });
  });

  test('another error is a 500', async () => {
    await expectHiddenFailure();
    await server.logs('out of stock');
  });
});

describe('graphql-ws', () => {
  const clients = [];
  serving(() => startPlain('graphql-app.js'));
  afterEach(() => Promise.all(clients.splice(0).map((client) => client.dispose())));

  function clientOf({ id = 'anonymous', session = '', connectionParams } = {}) {
    const { createClient } = createRequire(import.meta.url)('graphql-ws');
    const headers = { 'x-request-id': id, cookie: `session=${session}` };
    const client = createClient({
      url: server.url.replace('http', 'ws'),
      connectionParams,
      lazy: false,
      retryAttempts: 0,
      onNonLazyError: () => {},
      webSocketImpl: class extends WebSocket {
        constructor(url, protocol) {
          super(url, protocol, { headers });
        }
      },
    });
    clients.push(client);
    return client;
  }

  async function ask(client, query) {
    const results = [];
    for await (const result of client.iterate({ query })) results.push(result);
    return results;
  }

  test.each(['query', 'subscription'])('each %s has its own context', (kind) =>
    expectOwnAnswers(server, async (visitor) =>
      JSON.stringify(await ask(clientOf(visitor), `${kind} { work }`)),
    ),
  );

  test('two operations on one socket are cleaned up apart', async () => {
    const [visitor] = newVisitors();
    const client = clientOf(visitor);
    for (const count of [1, 4]) {
      const answer = ask(client, '{ work }');
      await eventually(() => server.stepsOf(visitor.id).length === count);
      server.release(visitor.id);
      await Promise.all([
        answer,
        eventually(() => server.stepsOf(visitor.id).length === count + 2),
      ]);
    }
    const steps = ['waiting first', 'done first', 'cleanup first'];
    expect(server.stepsOf(visitor.id)).toEqual([...steps, ...steps]);
  });

  test.each([
    ['unsubscribes', (client, news) => news.return()],
    ['leaves', (client) => client.terminate()],
  ])("a subscriber keeps its user in another's event, until it %s", async (_, end) => {
    const [subscriber, announcer] = newVisitors();
    const client = clientOf(subscriber);
    const news = client.iterate({ query: 'subscription { news }' });
    await server.reached(subscriber.id, 'listening');
    await ask(clientOf(announcer), '{ announce }');
    expect((await news.next()).value).toEqual({ data: { news: 'first' } });
    expect(server.stepsOf(subscriber.id)).toEqual(['listening first']);
    await end(client, news);
    await server.reached(subscriber.id, 'cleanup');
    expect(server.stepsOf(subscriber.id)).toEqual(['listening first', 'cleanup first']);
  });

  test('errors have their status, and the socket stays open', async () => {
    const client = clientOf();
    const unauthorized = [{ extensions: { status: 401, code: 'HOOK_UNAUTHORIZED' } }];
    expect(await ask(client, '{ work }')).toMatchObject([{ errors: unauthorized }]);
    await expect(ask(client, 'subscription { work }')).rejects.toMatchObject(unauthorized);
    expect(await ask(client, '{ order(quantity: 0) }')).toMatchObject([
      { errors: [{ extensions: { status: 400, issues: [{ path: 'quantity' }] } }] },
    ]);
    expect(await ask(client, '{ order(quantity: 2) }')).toEqual([{ data: { order: 2 } }]);
  });

  test('onSubscribe can take the token from connectionParams', async () => {
    const client = clientOf({ connectionParams: { token: 's2' } });
    const news = client.iterate({ query: 'subscription { news }' });
    await eventually(async () => (await ask(client, '{ announce }'))[0].data.announce);
    expect((await news.next()).value).toEqual({ data: { news: 'second' } });
  });
});

describe('a message consumer', () => {
  let redis;
  serving(async () => {
    redis = new Redis(serviceUrl('REDIS_URL'));
    await redis.del('orders', 'refused');
    await redis.xgroup('CREATE', 'orders', 'workers', 0, 'MKSTREAM');
    return startPlain('consumer-app.js');
  });
  afterAll(() => redis?.disconnect());

  const pending = async () => (await redis.xpending('orders', 'workers'))[0];

  test("each message of a batch has its publisher's user and request id", async () => {
    const visitors = newVisitors();
    for (const visitor of visitors) await text('/publish?body=good', visitor);
    const consumed = text('/consume');
    for (const { id } of visitors) await server.reached(id, 'waiting');
    expect(await pending()).toBe(visitors.length);
    await Promise.all([consumed, expectOwnContexts(server, visitors)]);
    expect(await pending()).toBe(0);
  });

  test('a refused message moves on with its status, and one that failed stays pending', async () => {
    await text('/publish?body=good');
    await text('/publish?body=bad', { session: 's1' });
    await text('/publish?body=broken', { session: 's1' });
    await text('/consume', { session: 's2' });
    const refused = await redis.xrange('refused', '-', '+');
    expect(Object.fromEntries(refused.map(([, fields]) => [fields[1], fields[5]]))).toEqual({
      good: '401',
      bad: '400',
    });
    expect(await pending()).toBe(1);
    await server.logs('out of stock');
  });
});
