import { expect, test } from '@jest/globals';
import { runNode } from '../../support/run';

test('the body of a Response that outer code has wrapped anew survives a garbage collection', async () => {
  const args = ['--expose-gc', '--import', 'tsx', 'test/adapters/fetch/fixtures/rewrapped.ts'];
  expect(await runNode(args)).toBe('whole whole streamed streamed\n');
});
