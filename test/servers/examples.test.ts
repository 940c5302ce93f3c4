import { cpSync, symlinkSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { expect, test } from '@jest/globals';
import { docExamples, needsServers, writeExamples } from '../support/doc-examples.js';
import { writeFiles } from '../support/packed';
import { tsc } from '../support/run';
import { BUILD_MS } from './support/harness';

const compilerOptions = {
  strict: true,
  noEmit: true,
  target: 'es2023',
  module: 'preserve',
  jsx: 'react-jsx',
  skipLibCheck: true,
  allowJs: true,
  checkJs: true,
  types: ['node'],
};

test(
  'every example that needs these packages compiles',
  async () => {
    const cwd = resolve('.cache/servers/examples');
    writeExamples(cwd);
    for (const page of ['nextjs', 'nuxt'])
      cpSync('test/servers/fixtures/shared/sessions.ts', join(cwd, page, 'sessions.ts'));
    symlinkSync(resolve('test/servers/node_modules'), join(cwd, 'node_modules'));
    const files = docExamples()
      .filter(needsServers)
      .map(({ file }) => file);
    writeFiles(cwd, {
      'package.json': { type: 'module' },
      'tsconfig.json': { compilerOptions, files },
    });
    expect(await tsc([], { cwd })).toBe('');
  },
  BUILD_MS,
);
