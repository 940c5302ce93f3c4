import { rmSync } from 'node:fs';
import { defineConfig } from 'tsup';

// Not tsup's `clean`, which also removes the other build's output and the copied declarations.
rmSync('dist', { recursive: true, force: true });

const adapters = [
  'express',
  'fastify',
  'koa',
  'hono',
  'h3',
  'remix',
  'node',
  'fetch',
  'pg',
  'bullmq',
  'testing',
];

export default defineConfig([
  {
    entry: {
      index: 'index.ts',
      'mono-context': 'hooks/mono-context.ts',
      ...Object.fromEntries(adapters.map((name) => [name, `adapters/${name}.ts`])),
    },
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
