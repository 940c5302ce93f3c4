import { test } from '@jest/globals';
import { serving, startScript } from './support/harness';
import {
  expectHiddenFailure,
  expectOwnAnswers,
  expectWorkToOutliveClient,
  testStatuses,
} from './support/visitors';

const server = serving(() => startScript('nuxt', 'h3'));

test('requests overlap', () =>
  expectOwnAnswers(server, (visitor) => server.text('/work', visitor)));
testStatuses(server, (body) => body.data);
test('the cleanups wait for a handler whose client has left', () =>
  expectWorkToOutliveClient(server, '/work'));

test('another error is a 500', async () => {
  await expectHiddenFailure(server);
  await server.logs('out of stock');
});
