import { expect, test } from '@jest/globals';
import { application, build, serving, start } from './support/harness';
import {
  expectHiddenFailure,
  expectOwnAnswers,
  expectStreamed,
  expectWorkToOutliveClient,
  testStatuses,
} from './support/visitors';

const server = serving(async () => {
  const cwd = application('any-server', 'sveltekit');
  await build(cwd, ['node_modules/vite/bin/vite.js', 'build']);
  return start(cwd, ['build'], { PROTOCOL_HEADER: 'x-forwarded-proto' });
});

test('endpoints overlap', () =>
  expectOwnAnswers(server, (visitor) => server.text('/work', visitor)));
test('streamed loads overlap', () => expectStreamed(server));
testStatuses(server);
test('the cleanups wait for an endpoint whose client has left', () =>
  expectWorkToOutliveClient(server, '/work'));
test('the cleanups wait for a streamed load whose client has left', () =>
  expectWorkToOutliveClient(server, '/streamed'));

test('form actions overlap', () => {
  const headers = { origin: server.url, 'x-forwarded-proto': 'http', accept: 'text/html' };
  return expectOwnAnswers(server, (visitor) =>
    server.text('/account', {
      ...visitor,
      method: 'POST',
      headers,
      body: new URLSearchParams('a=1'),
    }),
  );
});

test('a page greets its visitor, and is a 401 for a stranger', async () => {
  expect(await server.text('/account', { session: 's2' })).toContain('Hello, second');
  expect((await server.fetch('/account')).status).toBe(401);
});

test('event.fetch gets a context of its own', async () => {
  expect(JSON.parse(await server.text('/outer/7', { session: 's2' }))).toEqual({
    inner: { name: 'second', id: 'inner', quantity: 1 },
    outer: { id: '7' },
  });
});

test('another error is a 500', async () => {
  await expectHiddenFailure(server);
  await server.logs('out of stock');
});
