/**
 * @jest-config-loader ts-node
 * @jest-config-loader-options {"transpileOnly": true, "skipProject": true}
 */

import type { Config } from 'jest';
import { entries } from './packaging/entries.js';
import { EXAMPLES, writeExamples } from './test/support/doc-examples.js';

// Now, because Jest lists its test files before any set-up runs, and some examples are tests.
writeExamples(EXAMPLES);

const common = {
  extensionsToTreatAsEsm: ['.ts'],
  transform: {
    '\\.ts$': ['ts-jest', { useESM: true, tsconfig: { experimentalDecorators: true } }],
  },
  moduleNameMapper: {
    ...Object.fromEntries(entries.map(({ name, source }) => [`^${name}$`, `<rootDir>/${source}`])),
    '^(\\./[\\w-]+)\\.js$': ['$1.js', '$1.ts'],
    // The examples of the docs, as test/support/doc-examples.js extracts them.
    '^docs/(.*)$': '<rootDir>/.cache/docs/$1.ts',
  },
  modulePathIgnorePatterns: ['<rootDir>/.cache/(?!docs/)'],
};

export default {
  // Generous, for a busy machine. No test depends on it.
  testTimeout: 120_000,
  projects: [
    {
      ...common,
      displayName: 'unit',
      testMatch: ['<rootDir>/{test,examples}/**/*.test.ts', '<rootDir>/.cache/docs/**/*.test.ts'],
      testPathIgnorePatterns: [
        '<rootDir>/test/(services|package|versions|integrations|servers|tracers|nest)/',
      ],
    },
    {
      ...common,
      displayName: 'oldest',
      resolver: '<rootDir>/test/support/oldest-resolver.cjs',
      testMatch: [
        '<rootDir>/test/adapters/**/*.test.ts',
        '<rootDir>/test/services/postgres.test.ts',
      ],
      testPathIgnorePatterns: ['leaks'],
    },
    {
      ...common,
      displayName: 'integrations',
      // Knex, Drizzle and Sequelize are in the main install, and mysql2 is not.
      modulePaths: ['<rootDir>/test/integrations/node_modules'],
      testMatch: ['<rootDir>/test/integrations/**/*.test.ts'],
    },
    {
      ...common,
      displayName: 'minified',
      transform: { '\\.ts$': '<rootDir>/test/support/minify.js' },
      modulePaths: ['<rootDir>/test/integrations/node_modules'],
      testMatch: ['<rootDir>/test/{integrations/transactions/drivers,services/bullmq}.test.ts'],
    },
    {
      ...common,
      displayName: 'nest',
      globalSetup: '<rootDir>/test/nest/install.js',
      moduleNameMapper: {
        '^../../support/frameworks$': '<rootDir>/test/nest/frameworks.ts',
        '^../support/frameworks.js$': '<rootDir>/test/support/frameworks.ts',
        ...common.moduleNameMapper,
      },
      testMatch: ['<rootDir>/test/{nest,adapters/contract}/*.test.ts'],
    },
    {
      ...common,
      displayName: 'servers',
      globalSetup: '<rootDir>/test/servers/support/pack.ts',
      modulePaths: ['<rootDir>/test/servers/node_modules'],
      testMatch: ['<rootDir>/test/servers/*.test.ts'],
    },
    { ...common, displayName: 'tracers', testMatch: ['<rootDir>/test/tracers/*.test.ts'] },
    { ...common, displayName: 'versions', testMatch: ['<rootDir>/test/versions/*.test.ts'] },
    { ...common, displayName: 'services', testMatch: ['<rootDir>/test/services/**/*.test.ts'] },
    { ...common, displayName: 'package', testMatch: ['<rootDir>/test/package/**/*.test.ts'] },
  ],
} satisfies Config;
