import { createRequire } from 'node:module';
import { afterEach, expect, test } from '@jest/globals';
import { WebSocket } from 'ws';
import { eventually, serving, startScript } from './support/harness';
import { expectOwnAnswers, newVisitors } from './support/visitors';

const clients = [];
const server = serving(() => startScript('any-server', 'graphql-ws'));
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
    await Promise.all([answer, eventually(() => server.stepsOf(visitor.id).length === count + 2)]);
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
