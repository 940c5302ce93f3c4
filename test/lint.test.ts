import { expect, test } from '@jest/globals';
import { runNode } from './support/run';

test.each([
  ['files', 'src/shared/slots.ts', './frames', 'slots.ts -> frames.ts -> slots.ts'],
  ['folders', 'src/shared/slots.ts', '../context/drain', 'shared -> context -> rules -> shared'],
])('ESLint finds a cycle between %s, also of types', async (_, file, specifier, cycle) => {
  const code = `
    import { Linter } from 'eslint';
    import { parser } from 'typescript-eslint';
    import rule from './.ci/no-import-cycle.js';
    const config = { files: ['**/*.ts'], languageOptions: { parser }, plugins: { own: { rules: { rule } } }, rules: { 'own/rule': 2 } };
    const [found] = new Linter().verify("import type { A } from '${specifier}';", config, process.cwd() + '/${file}');
    console.log(found.message);`;
  expect(await runNode(['--input-type=module', '-e', code])).toContain(cycle);
});
