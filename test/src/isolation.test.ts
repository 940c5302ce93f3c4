import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import {
  configureHooks,
  createHook,
  resetGlobalContext,
  runHookContext,
  runInGlobalContext,
  withHook,
} from 'hookscope';
import { isolate } from '../support/helpers';

isolate();

const hooks = [0, 1, 2].map(() => createHook({ data: () => 'initial' }));
const hook = fc.nat(hooks.length - 1);

const { program } = fc.letrec((tie) => ({
  program: fc.array(tie('step'), { maxLength: 8 }),
  step: fc.oneof(
    { maxDepth: 3 },
    { weight: 4, arbitrary: fc.record({ do: fc.constantFrom('read', 'update', 'await'), hook }) },
    fc.record({ do: fc.constant('reset') }),
    fc.record({
      do: fc.constantFrom('context', 'inherit', 'override', 'global'),
      hook,
      body: tie('program'),
    }),
  ),
}));

test('however contexts, updates, awaits and resets interleave, each sees only its own state', async () => {
  configureHooks({ fallback: 'allow' });
  let reads = 0;

  const property = fc.asyncProperty(
    fc.scheduler(),
    fc.array(program, { minLength: 2, maxLength: 5 }),
    async (scheduler, programs) => {
      await resetGlobalContext();
      // The model: a list of scopes, innermost first. A scope with `only` takes that hook alone.
      const global = new Map();
      let written = 0;
      const visible = (scopes) =>
        scopes.some((scope) => scope.only === undefined) ? scopes : [...scopes, { values: global }];

      async function play(steps, scopes) {
        for (const step of steps) {
          const [use, update] = hooks[step.hook ?? 0];
          const value = `value ${written++}`;
          const nested =
            (...inner) =>
            () =>
              play(step.body, inner);
          const actions = {
            read() {
              reads++;
              const holder = visible(scopes).find(({ values }) => values.has(step.hook));
              expect(use()).toBe(holder?.values.get(step.hook) ?? 'initial');
            },
            update() {
              update(value);
              visible(scopes)
                .find(({ only }) => (only ?? step.hook) === step.hook)
                .values.set(step.hook, value);
            },
            await: () => scheduler.schedule(Promise.resolve()),
            reset: () => (global.clear(), resetGlobalContext()),
            context: () => runHookContext(nested({ values: new Map() })),
            inherit: () =>
              runHookContext(nested({ values: new Map() }, ...scopes), { inherit: true }),
            override: () =>
              withHook(
                use,
                value,
                nested({ only: step.hook, values: new Map([[step.hook, value]]) }, ...scopes),
              ),
            global: () => runInGlobalContext(nested()),
          };
          await actions[step.do]();
        }
      }
      await scheduler.waitFor(
        Promise.all(
          programs.map((steps, i) => play(i ? [{ do: 'context', body: steps }] : steps, [])),
        ),
      );
    },
  );

  await fc.assert(property, { seed: 20261220, numRuns: 500 });
  expect(reads).toBeGreaterThan(1000);
});
