import { readFileSync, rmSync } from 'node:fs';
import { resolve } from 'node:path';
import { defineConfig, type Options } from 'tsup';
import { entries } from './packaging/entries.js';

// Not tsup's `clean`, which also removes the other build's output and the copied declarations.
rmSync('dist', { recursive: true, force: true });

// Each file costs an import time, and esbuild makes a chunk for each set of entry points that share
// code. If all of them share the main one's, there are few. packaging/core.ts keeps the core apart.
const fewChunks: NonNullable<Options['esbuildPlugins']>[number] = {
  name: 'few-chunks',
  setup(build) {
    const sources = entries.map(({ source }) => resolve(source));
    build.onLoad({ filter: /[\\/]adapters[\\/].*\.ts$/ }, ({ path }) => {
      if (!sources.includes(path)) return undefined;
      const contents = `import ${JSON.stringify(resolve('index.ts'))};\n${readFileSync(path, 'utf8')}`;
      return { contents, loader: 'ts' };
    });
  },
};

export default defineConfig([
  {
    entry: {
      ...Object.fromEntries(entries.map(({ output, source }) => [output, source])),
      core: 'packaging/core.ts',
    },
    esbuildPlugins: [fewChunks],
    format: ['esm', 'cjs'],
    target: 'node20',
    dts: {
      entry: Object.fromEntries(entries.map(({ output, source }) => [output, source])),
      banner: '/// <reference lib="esnext.disposable" />',
    },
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
