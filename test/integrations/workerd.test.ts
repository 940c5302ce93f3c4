import { expect, test } from '@jest/globals';
import { runNode } from '../support/run';

// The first date has no process events and no FinalizationRegistry.
test.each(['2024-09-23', '2026-04-01'])(
  'the runtime checks pass on workerd, as of %s',
  async (date) => {
    expect(await runNode(['test/integrations/fixtures/workerd.mjs', date])).toMatch(
      /^\d\d checks passed\n$/,
    );
  },
  120_000,
);
