// npm run soak -- [requests per framework] [part of a framework's name; NestJS runs only if that starts with "Nest"]
// Each request passes a middleware that calls back in another's context. It fails on a crossed or lost
// context, a missed or doubled cleanup, an unhandled rejection, or growth of the heap.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import install from '../nest/install.js';
import { createClient } from '../support/client';
import { frameworksFor } from './subjects';

const requests = Number(process.argv[2] ?? 100_000);
const only = process.argv[3] ?? '';
const CONNECTIONS = 256;
const WARM_UP = 3000;
const MOST_GROWTH_MB = 5;

/** The same number from 0 to 1 for the same seed, on every run. */
function random(seed) {
  let bits = Math.imul(seed ^ 20261220, 0x9e3779b1);
  bits = Math.imul(bits ^ (bits >>> 15), 0x85ebca6b);
  return ((bits ^ (bits >>> 13)) >>> 0) / 2 ** 32;
}

/** Sends the ids from `next` to `end`. Half have a body in two parts, and a tenth are cut off. */
async function load(port, framework, next, end) {
  const tally = { wrong: 0, cut: 0 };
  // A request may be answered before its moment comes. Then the next is cut off in its place.
  let owed = 0;

  async function connection() {
    const client = createClient(port, framework);
    let latency = 5;
    while (next < end) {
      const id = next++;
      const body =
        id % 2
          ? { parts: [' ', String(id)], gapMs: 1, headers: { 'content-type': 'application/json' } }
          : {};
      const started = performance.now();
      const request = client.send(`/items/1?id=${id}`, { id, ...body });
      if (random(id) < 0.1) owed++;
      let timer;
      let cut = false;
      if (owed > 0) {
        owed--;
        // Somewhere within the time that the last request took.
        timer = setTimeout(() => ((cut = true), request.hangUp()), random(~id) * latency);
      }
      const response = await request.catch((error) => (cut ? undefined : Promise.reject(error)));
      clearTimeout(timer);
      if (cut) {
        tally.cut++;
        continue;
      }
      if (timer) owed++;
      if (response.text !== String(id)) tally.wrong++;
      latency = performance.now() - started;
    }
    client.close();
  }
  await Promise.all(Array.from({ length: CONNECTIONS }, connection));
  return tally;
}

if (only.startsWith('Nest')) install();
const rows = {};
for (const framework of await frameworksFor(only)) {
  const execArgv = ['--expose-gc', '--import', 'tsx'];
  const server = fork(new URL('server.ts', import.meta.url), [framework.name, WARM_UP + requests], {
    execArgv,
  });
  server.on('exit', (code) => code === 0 || process.exit(1));
  const [port] = await once(server, 'message');
  const report = async () => (server.send('report'), (await once(server, 'message'))[0]);

  await load(port, framework, 0, WARM_UP);
  const before = await report();
  const { wrong, cut } = await load(port, framework, WARM_UP, WARM_UP + requests);
  const after = await report();
  server.disconnect();

  const growth = (after.heap - before.heap) / 2 ** 20;
  const faults = {
    crossed: after.crossed + wrong,
    lost: after.lost,
    'cleanups missed or doubled': after.cleanups,
    'unhandled rejections': after.rejections,
  };
  rows[framework.name] = {
    served: after.served - before.served,
    'cut off': cut,
    ...faults,
    'heap growth, MB': Number(growth.toFixed(2)),
  };
  if (Object.values(faults).some(Boolean) || growth >= MOST_GROWTH_MB || cut === 0)
    process.exitCode = 1;
  console.error(`${framework.name}: done`);
}
console.table(rows);
