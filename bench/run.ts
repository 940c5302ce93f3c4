// npm run bench -- [pattern of the works to run]. The method is in docs/benchmarks.md.
import { execFileSync, fork, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { existsSync, writeFileSync } from 'node:fs';
import { cpus } from 'node:os';
import { basename } from 'node:path';
import { buildSync } from 'esbuild';
import { httpLoad } from './http-load';

const FLOOR = 'AsyncLocalStorage';
const OURS = [FLOOR, 'hookscope'];
const ON_FASTIFY = [FLOOR, 'hookscope', '@fastify/request-context'];
const ON_EXPRESS = [FLOOR, 'hookscope', 'express-http-context', 'nestjs-cls'];
const IDLE = ['no context', 'hookscope, not mounted'];
const ALL = [...new Set([...ON_FASTIFY, ...ON_EXPRESS])];
const WARM_UP_ROUNDS = 30;
const ROUNDS = Number(process.env.ROUNDS ?? 101);
const WORKER = '.cache/bench/worker.js';
/** The floor of the import: a file that only imports the modules of Node that hookscope needs. */
const BARE = './.cache/bench/bare.js';

// The title, the work, the operations in a turn, and the subjects. The first is the floor.
const COMPARISONS: [string, string, number, string[]][] = [
  ['reading a hook, 3 in the context', 'read', 150_000, ALL],
  ['reading a hook, 20 in the context', 'crowdedRead', 150_000, ALL],
  ['a whole context', 'context', 5000, ALL],
  [
    'a whole context, 1000 hooks against few',
    'context',
    5000,
    ['hookscope', 'hookscope, 1000 hooks'],
  ],
  ['a Fastify request', 'fastify', 1000, [...ON_FASTIFY, 'skeleton', 'hookscope, strict']],
  ['an Express request', 'express', 400, [...ON_EXPRESS, 'skeleton']],
  [
    'an Express request, with 10 middleware and 300 routes',
    'largeExpress',
    300,
    [...OURS, 'skeleton'],
  ],
  ['a Nest request', 'nest', 300, [...OURS, 'nestjs-cls']],
  ['a server that only imports the package', 'idle', 1000, IDLE],
  ['the same with 100 awaits', 'idleWithAwaits', 1000, IDLE],
  ['a Hono request', 'hono', 1000, OURS],
  ['a realistic Fastify request', 'realistic', 500, OURS],
  ['a whole context whose hook is made by data', 'dataContext', 5000, OURS],
  ['useState()', 'useState', 10_000, OURS],
  ['updateState()', 'updateState', 10_000, OURS],
  ['useStateValue()', 'useStateValue', 150_000, ['express-http-context', 'hookscope']],
  ['useHeaders()', 'useHeaders', 150_000, OURS],
  ['useCount()', 'useCount', 150_000, OURS],
  ['useRequestId()', 'useRequestId', 150_000, OURS],
  ['a hook with execute', 'execute', 150_000, OURS],
];

const RUNTIMES = '.cache/runtimes';
const [BUN, DENO] = [`${RUNTIMES}/node_modules/bun/bin/bun`, `${RUNTIMES}/node_modules/deno/deno`];
const FLAGS: Record<string, string[]> = {
  [BUN]: [],
  [DENO]: ['run', '--allow-all', '--no-lock', '--node-modules-dir=manual'],
};

const wanted = new RegExp(process.argv[2] ?? '');
const output = (command: string, ...args: string[]): string =>
  execFileSync(command, args, { encoding: 'utf8' }).trim();
const quantile = (values: number[], at: number): number =>
  values.toSorted((a, b) => a - b)[Math.floor((values.length - 1) * at)]!;

/** The cores of a virtual machine differ in speed, so all subjects run on one. Needs Linux. */
function pin(pid: number, core: number): void {
  spawnSync('taskset', ['--cpu-list', '--pid', String(core), String(pid)]);
}

interface Runner {
  /** Microseconds, or bytes, per operation. */
  turn(count: number): Promise<number>;
  stop(): void;
}

async function start(node: string, work: string, subject: string): Promise<Runner> {
  const child = fork(WORKER, [work, subject], {
    execPath: node,
    execArgv: FLAGS[node] ?? ['--expose-gc'],
    env: { ...process.env, DENO_NO_UPDATE_CHECK: '1' },
  });
  child.on('exit', (code) => code === 0 || process.exit(1));
  const answer = async (): Promise<number> => (await once(child, 'message'))[0] as number;
  const ask = (count: number): Promise<number> => (child.send(count), answer());
  const port = await answer();
  pin(child.pid!, 0);
  const load = port ? httpLoad(port, work === 'realistic') : undefined;
  return {
    async turn(count) {
      if (!load) return (await ask(count)) / count;
      const before = await ask(0);
      await load.send(count);
      return ((await ask(0)) - before) / count;
    },
    stop() {
      load?.close();
      child.disconnect();
    },
  };
}

async function compare(
  node: string,
  work: string,
  count: number,
  names: string[],
): Promise<string> {
  const runners = await Promise.all(names.map((name) => start(node, work, name)));
  const rounds: number[][] = [];
  for (let round = -WARM_UP_ROUNDS; round < ROUNDS; round++) {
    const order = [...runners.entries()];
    const costs: number[] = [];
    for (const [index, runner] of round % 2 ? order.reverse() : order)
      costs[index] = await runner.turn(count);
    if (round >= 0) rounds.push(costs);
  }
  for (const runner of runners) runner.stop();

  const lines = names.map((name, index) => {
    const ratios = rounds.map((costs) => costs[index]! / costs[0]!);
    const [low, median, high] = [0.25, 0.5, 0.75].map((at) => quantile(ratios, at).toFixed(2));
    const micros = quantile(
      rounds.map((costs) => costs[index]!),
      0.5,
    ).toPrecision(3);
    return `    ${name.padEnd(26)} ${median}x  (quartiles ${low} to ${high})  ${micros} µs`;
  });
  return lines.join('\n');
}

async function heap(node: string, subject: string): Promise<string> {
  const runner = await start(node, 'heap', subject);
  await runner.turn(1000);
  const [few, many] = [await runner.turn(10_000), await runner.turn(100_000)];
  runner.stop();
  return `    ${subject.padEnd(26)} ${few.toFixed(0)} and ${many.toFixed(0)} bytes`;
}

function importTime(node: string, name: string): string {
  const code = `const start = performance.now(); await import('${name}'); console.log(performance.now() - start)`;
  const times = Array.from({ length: 15 }, () =>
    Number(output(node, '--input-type=module', '-e', code)),
  );
  return `    ${name.padEnd(26)} ${quantile(times, 0.5).toFixed(1)} ms`;
}

/** Node 20 and 24 where they can be installed, else the one that is running. */
function nodes(): string[] {
  if (process.env.NODES) return process.env.NODES.split(',');
  if (process.platform !== 'linux' || process.arch !== 'x64') return [process.execPath];
  const paths = [20, 24].map((major) => `${RUNTIMES}/node${major}/bin/node`);
  if (!paths.every(existsSync)) output('bash', '.ci/install-runtimes');
  return paths;
}

// Packing builds the package, which is what the workers load.
const packed = JSON.parse(output('npm', 'pack', '--dry-run', '--json', '--silent')) as [
  { size: number },
];
buildSync({
  entryPoints: ['bench/worker.ts'],
  outfile: WORKER,
  bundle: true,
  format: 'esm',
  platform: 'node',
  packages: 'external',
  tsconfigRaw: {},
});
// Bun would follow the project's `paths` to the source.
writeFileSync('.cache/bench/tsconfig.json', '{}');
const needed = ['async_hooks', 'diagnostics_channel', 'stream/promises', 'stream', 'util'];
writeFileSync(BARE, needed.map((name) => `import 'node:${name}';`).join(''));
console.log(
  `${cpus().length} x ${cpus()[0]?.model}. Packed: ${(packed[0].size / 1000).toFixed(0)} kB.`,
);

for (const node of nodes()) {
  console.log(`\nNode ${output(node, '--version')}`);
  for (const [title, work, count, names] of COMPARISONS) {
    if (wanted.test(work)) console.log(`  ${title}\n${await compare(node, work, count, names)}`);
  }
  if (wanted.test('heap')) {
    console.log('  heap per open context, at 10 000 and at 100 000');
    for (const subject of ALL) console.log(await heap(node, subject));
  }
  if (wanted.test('import')) {
    console.log('  import time');
    for (const name of [...ALL.slice(1), BARE]) console.log(importTime(node, name));
  }
}

for (const runtime of [BUN, DENO].filter((path) => wanted.test('fetch') && existsSync(path))) {
  console.log(`\n${basename(runtime)} ${/\d\S+/.exec(output(runtime, '--version'))}`);
  console.log(`  a fetch-style request\n${await compare(runtime, 'fetch', 2000, OURS)}`);
}
