import { afterAll, expect, test } from '@jest/globals';
import { Redis } from 'ioredis';
import { serviceUrl } from '../support/services';
import { serving, startScript } from './support/harness';
import { expectOwnContexts, newVisitors } from './support/visitors';

let redis;
const server = serving(async () => {
  redis = new Redis(serviceUrl('REDIS_URL'));
  await redis.del('orders', 'refused');
  await redis.xgroup('CREATE', 'orders', 'workers', 0, 'MKSTREAM');
  return startScript('workers', 'redis-stream');
});
afterAll(() => redis?.disconnect());

const pending = async () => (await redis.xpending('orders', 'workers'))[0];

test("each message of a batch has its publisher's user and request id", async () => {
  const visitors = newVisitors();
  for (const visitor of visitors) await server.text('/publish?body=good', visitor);
  const consumed = server.text('/consume');
  for (const { id } of visitors) await server.reached(id, 'waiting');
  expect(await pending()).toBe(visitors.length);
  await Promise.all([consumed, expectOwnContexts(server, visitors)]);
  expect(await pending()).toBe(0);
});

test('a refused message moves on with its status, and one that failed stays pending', async () => {
  await server.text('/publish?body=good');
  await server.text('/publish?body=bad', { session: 's1' });
  await server.text('/publish?body=broken', { session: 's1' });
  await server.text('/consume', { session: 's2' });
  const refused = await redis.xrange('refused', '-', '+');
  expect(
    Object.fromEntries(refused.map(([, fields]) => [JSON.parse(fields[1]).data, fields[3]])),
  ).toEqual({
    good: '401',
    bad: '400',
  });
  expect(await pending()).toBe(1);
  await server.logs('out of stock');
});
