// .ci/with-services npx tsx bench/transactions.ts [pattern of the libraries]
// The CPU time of withTransaction on PostgreSQL, as a multiple of the library's own transaction.
// Needs `npm ci` in test/integrations. Each subject has a process, and they take turns on one core.
import { execFileSync, fork, spawnSync, type ChildProcess } from 'node:child_process';
import { once } from 'node:events';
import { cpus } from 'node:os';
import { pathToFileURL } from 'node:url';
import { buildSync } from 'esbuild';

const LIBRARIES = [
  'pg',
  'prisma',
  'drizzle',
  'postgresJs',
  'kysely',
  'knex',
  'typeorm',
  'sequelize',
];
const SUBJECTS = ['own', 'storage', 'hookscope'];
const WARM_UP_ROUNDS = 60;
const ROUNDS = Number(process.env.ROUNDS ?? 41);
// There it finds the libraries of both installs.
const FOLDER = 'test/integrations/.cache/bench';

const median = (values: number[]): number => values.toSorted((a, b) => a - b)[values.length >> 1]!;

async function takeTurn(worker: ChildProcess, statements: number): Promise<number> {
  worker.send({ statements, count: statements === 1 ? 100 : 30 });
  const [microseconds] = await once(worker, 'message');
  return microseconds as number;
}

async function start(library: string, subject: string): Promise<ChildProcess> {
  const env = { ...process.env, NODE_PATH: 'test/integrations/node_modules' };
  const worker = fork(`${FOLDER}/transactions-worker.js`, [library, subject], {
    env,
    execArgv: [],
  });
  worker.on('exit', (code) => code && process.exit(code));
  spawnSync('taskset', ['--all-tasks', '--cpu-list', '--pid', '0', String(worker.pid)]);
  await once(worker, 'message');
  return worker;
}

async function compare(workers: ChildProcess[], statements: number): Promise<string> {
  const rounds: number[][] = [];
  for (let round = -WARM_UP_ROUNDS; round < ROUNDS; round++) {
    const times: number[] = [];
    for (const worker of workers) times.push(await takeTurn(worker, statements));
    if (round >= 0) rounds.push(times);
  }
  const against = (floor: number): string =>
    median(rounds.map((times) => times[2]! / times[floor]!)).toFixed(2);
  return `${median(rounds.map(([own]) => own!)).toFixed(0)} µs | ${against(0)} | ${against(1)}`;
}

if (!process.env.DATABASE_URL) throw new Error('DATABASE_URL is not set. Use .ci/with-services.');
// By its URL, because the compiler does not check the tests' helpers.
const { generatePrisma } = await import(pathToFileURL('test/support/prisma.ts').href);
await generatePrisma(FOLDER, 'postgresql', 'ts');
buildSync({
  entryPoints: ['bench/transactions-worker.js', `${FOLDER}/generated/client.ts`],
  entryNames: '[name]',
  outdir: FOLDER,
  bundle: true,
  packages: 'external',
  platform: 'node',
  format: 'esm',
  tsconfig: 'tsconfig.json',
});

const commit = execFileSync('git', ['describe', '--always', '--dirty'], {
  encoding: 'utf8',
}).trim();
console.log(`Node ${process.version}, ${cpus()[0]!.model}, ${commit}\n`);
console.log('| library | statements | own | against own | against own in an AsyncLocalStorage |');
console.log('| --- | --- | --- | --- | --- |');
for (const library of LIBRARIES.filter((name) => new RegExp(process.argv[2] ?? '').test(name))) {
  const workers = [];
  for (const subject of SUBJECTS) workers.push(await start(library, subject));
  for (const statements of [1, 10])
    console.log(`| ${library} | ${statements} | ${await compare(workers, statements)} |`);
  for (const worker of workers) worker.kill();
}
