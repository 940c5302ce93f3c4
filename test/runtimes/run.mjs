// The built package on Bun or Deno. test/integrations/workerd.test.ts does the same on workerd.
import process from 'node:process';
import app from './app.mjs';
import { runChecks } from './checks.mjs';

const { Bun, Deno } = globalThis;
if (!Bun && !Deno) throw new Error('Run this with Bun or Deno.');

const address = { hostname: '127.0.0.1', port: 0 };
const { port } = Bun
  ? Bun.serve({ ...address, ...app })
  : Deno.serve({ ...address, onListen() {} }, app.fetch).addr;
const passed = await runChecks(`http://127.0.0.1:${port}`);
console.log(
  `${passed} checks passed on ${Bun ? `Bun ${Bun.version}` : `Deno ${Deno.version.deno}`}`,
);
process.exit();
