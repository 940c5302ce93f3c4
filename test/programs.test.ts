import { expect, test } from '@jest/globals';
import { tryOrdersExample } from './support/orders-example';
import { runTs } from './support/run';

test('the demo shows each request its own id, count and state', async () => {
  const output = await runTs('examples/demo.ts');
  expect(output).toMatch(/id=[\da-f-]{36} count=1 state.user=script/);
  const lines = [
    'id=request-a count=3 state.user=a',
    'id=request-b count=2 state.user=b',
    'id=request-c count=1 state.user=c',
  ];
  expect(output.match(/id=request.*/g).sort()).toEqual([...lines, ...lines].sort());
});

test.each(['express', 'fastify'])(
  'the orders example on %s answers its own curl line, and stops on SIGTERM',
  (FRAMEWORK) => tryOrdersExample({ FRAMEWORK, DATABASE_URL: '' }),
);

test('a grace period does not keep the process alive, and its cleanups still run', async () => {
  expect(await runTs('test/adapters/lifecycle/fixtures/shutdown.ts')).toBe('cleanup\n');
});
