import js from '@eslint/js';
import globals from 'globals';
import tseslint from 'typescript-eslint';
import noImportCycle from './.ci/no-import-cycle.js';

const importsDownwards = (files, group) => ({
  files,
  rules: {
    'no-restricted-imports': [
      'error',
      { patterns: [{ group, message: 'Imports run adapters -> hooks -> src.' }] },
    ],
  },
});

export default tseslint.config(
  { ignores: ['dist', '**/.cache'] },
  js.configs.recommended,
  tseslint.configs.recommended,
  {
    languageOptions: { globals: globals.node },
    rules: {
      '@typescript-eslint/no-empty-object-type': ['error', { allowInterfaces: 'always' }],
      '@typescript-eslint/no-unused-vars': [
        'error',
        { argsIgnorePattern: '^_', ignoreRestSiblings: true },
      ],
    },
  },
  {
    files: ['src/**', 'hooks/**', 'adapters/**'],
    languageOptions: { parserOptions: { projectService: true } },
    plugins: { own: { rules: { 'no-import-cycle': noImportCycle } } },
    rules: {
      'own/no-import-cycle': 'error',
      'no-restricted-syntax': [
        'error',
        {
          selector:
            'AssignmentExpression[left.type=MemberExpression][right.type=/FunctionExpression/]',
          message:
            'Name the function first. V8 puts one that is assigned straight to a member in the old ' +
            'generation, where it keeps its whole request alive until a full collection.',
        },
      ],
      'no-sequences': ['error', { allowInParentheses: false }],
      '@typescript-eslint/explicit-function-return-type': ['error', { allowExpressions: true }],
      '@typescript-eslint/no-floating-promises': 'error',
    },
  },
  { files: ['**/*.cjs'], rules: { '@typescript-eslint/no-require-imports': 'off' } },
  importsDownwards(['src/**'], ['**/hooks/**', '**/adapters/**']),
  importsDownwards(['hooks/**'], ['**/adapters/**']),
);
