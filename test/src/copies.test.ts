import { afterEach, expect, jest, test } from '@jest/globals';
import { withCode } from '../support/helpers';

afterEach(() => jest.restoreAllMocks());

/** The warnings of defining a hook twice, in one copy of the package or in two. */
async function defineTwice({ copies = 2, config = { strict: true }, ...options }) {
  const warnings = [];
  jest.spyOn(process, 'emitWarning').mockImplementation((message, { code }) => {
    warnings.push({ code, message });
  });
  for (let turn = 0; turn < 2; turn++) {
    if (turn < copies) jest.resetModules();
    const { configureHooks, createHook } = await import('hookscope');
    configureHooks({ strict: false, fallback: 'warn', ...config });
    createHook(options);
  }
  return warnings;
}

test.each([
  ['one copy', { name: 'useOne', copies: 1 }],
  ['a key', { name: 'useKeyed', key: 'keyed' }],
  ['no name', {}],
  ['no strict', { name: 'useLax', config: {} }],
  ["fallback: 'allow'", { name: 'useAllowed', config: { strict: true, fallback: 'allow' } }],
])('a hook that is defined twice does not warn with %s', async (_, options) => {
  expect(await defineTwice(options)).toEqual([]);
});

test('a hook with no key that two copies define warns', async () => {
  expect(await defineTwice({ name: 'useCart' })).toEqual([
    withCode('HOOK_INVALID_ARGUMENT', 'useCart.*key'),
  ]);
});
