import { expect, test } from '@jest/globals';
import { serving, startScript } from './support/harness';
import { abandon, expectHiddenFailure, expectOwnAnswers, testStatuses } from './support/visitors';

const server = serving(() => startScript('any-server', 'hapi'));

test('requests overlap', () =>
  expectOwnAnswers(server, (visitor) => server.text('/work', visitor)));
testStatuses(server);
test('another error is a 500', () => expectHiddenFailure(server));

test('a handler whose client has left keeps its context', async () => {
  const { id } = await abandon(server, '/work');
  server.release(id);
  await server.reached(id, 'done');
  expect(server.stepsOf(id).slice(0, 2)).toEqual(['waiting first', 'done first']);
});

test('inject has no context', async () => {
  expect(await server.text('/has-context')).toBe('true');
  expect(server.output()).toBe('injected: false\n');
});
