import { expect, test } from '@jest/globals';
import { runTs } from '../../support/run';

// In a process of its own, because Jest hides unhandled rejections.
test('on Express 4, a rejection is unhandled exactly where it is without the adapter', async () => {
  const output = await runTs('test/adapters/express/fixtures/rejections.ts');
  expect(output).toBe('without: /dropped\nwith: /dropped\n');
});
