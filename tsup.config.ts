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
      const contents = `import 'shared-code';\n${readFileSync(path, 'utf8')}`;
      return { contents, loader: 'ts' };
    });
    // The main entry point without what acts on import, which must stay in that one's own file.
    build.onResolve({ filter: /^shared-code$/ }, () => ({ path: 'index', namespace: 'shared' }));
    build.onLoad({ filter: /./, namespace: 'shared' }, () => ({
      contents: readFileSync('index.ts', 'utf8').replace(/^import .*/, ''),
      loader: 'ts',
      resolveDir: resolve(),
    }));
  },
};

// Jest allows no `import()` in CommonJS, and there a peer's ESM build would be a second copy of it.
const requireLazily: NonNullable<Options['plugins']>[number] = {
  name: 'require-lazily',
  renderChunk(code) {
    if (this.format !== 'cjs') return undefined;
    return { code: code.replaceAll('await import(', 'require(') };
  },
};

export default defineConfig([
  {
    entry: {
      ...Object.fromEntries(entries.map(({ output, source }) => [output, source])),
      core: 'packaging/core.ts',
    },
    esbuildPlugins: [fewChunks],
    plugins: [requireLazily],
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
