import { expect, test } from '@jest/globals';
import { generatePrisma } from '../../support/prisma';
import { tsc } from '../../support/run';

test("each driver infers its library's types, with either kind of decorator", async () => {
  await generatePrisma('test/integrations/.cache/types', 'postgresql');
  for (const legacy of ['false', 'true']) {
    const project = ['--project', 'test/integrations/transactions/types'];
    expect(await tsc([...project, '--experimentalDecorators', legacy])).toBe('');
  }
}, 180_000);
