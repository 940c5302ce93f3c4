import { expect, test } from '@jest/globals';
import { generatePrisma } from '../../support/prisma';
import { tsc } from '../../support/run';

test("each driver infers its library's types", async () => {
  await generatePrisma('test/integrations/.cache/types', 'postgresql');
  expect(await tsc(['--project', 'test/integrations/transactions/types'])).toBe('');
}, 180_000);
