import { rmSync } from 'node:fs';
import { defineConfig } from 'tsup';
import { entries } from './packaging/entries.js';

// Not tsup's `clean`, which also removes the other build's output and the copied declarations.
rmSync('dist', { recursive: true, force: true });

export default defineConfig([
  {
    entry: Object.fromEntries(entries.map(({ output, source }) => [output, source])),
    format: ['esm', 'cjs'],
    target: 'node20',
    dts: { banner: '/// <reference lib="esnext.disposable" />' },
    splitting: true,
    // Rollup then writes the CommonJS chunks, and leaves the syntax as it is.
    treeshake: true,
    removeNodeProtocol: false,
    publicDir: 'packaging/public',
  },
  {
    entry: { 'mono-context': 'packaging/browser.ts' },
    format: 'iife',
    platform: 'browser',
    target: 'es2022',
    minify: true,
    outExtension: () => ({ js: '.min.js' }),
  },
]);
