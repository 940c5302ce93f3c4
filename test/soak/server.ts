import { setTimeout as sleep } from 'node:timers/promises';
import { createHook, hasHookContext, readBody, useQuery, useRequestId } from 'hookscope';
import { processState } from '../../src/shared/process-state';
import { listen, MOUNT } from '../support/frameworks';
import { frameworksFor } from './subjects';

const [name, total] = process.argv.slice(2);
const faults = { crossed: 0, lost: 0, rejections: 0 };
const [acquired, released] = [new Uint8Array(total), new Uint8Array(total)];

process.on('unhandledRejection', () => faults.rejections++);
process.on(
  'warning',
  ({ code }) => /^HOOK_(NO_CONTEXT|CONTEXT_CLOSED)$/.test(code) && faults.lost++,
);
// Frameworks log the requests that were cut off.
console.error = console.info = () => {};

const [useResource] = createHook({
  data() {
    const id = Number(useRequestId());
    acquired[id]++;
    return { id, ballast: Array(200).fill(id) };
  },
  dispose: ({ id }) => (released[id]++, checker(id)()),
});
const [useStored, updateStored] = createHook({});

const checker = (id) => () => {
  if (!hasHookContext()) faults.lost++;
  else if (useStored() !== id) faults.crossed++;
};

async function handler({ req, res }) {
  const id = Number(req?.headers['x-request-id'] ?? useQuery().id);
  const check = checker(id);
  updateStored(id);
  useResource();
  req?.on('close', check);
  res?.on('finish', check).on('close', check);

  const body = await readBody().finally(check);
  await sleep(id % 3);
  check();
  if (useResource().id !== id || (body ?? id) !== id) faults.crossed++;
  if (id % 8 !== 0) return useStored();
  return (async function* () {
    for (const digit of String(id)) yield await sleep(0, digit).finally(check);
  })();
}

async function heapWhenIdle() {
  for (const deadline = Date.now() + 10_000; processState.inFlight > 0 && Date.now() < deadline;)
    await sleep(20);
  // With any argument, even `undefined`, Node 24 collects only the young generation.
  for (let round = 0; round < 3; round++) await sleep(50).then(() => globalThis.gc());
  return process.memoryUsage().heapUsed;
}

const framework = (await frameworksFor(name)).find((candidate) => candidate.name === name);

// A middleware that calls back in the context of another request, as a callback pool does.
const waiting = [];
const flush = () => waiting.splice(0).forEach((next) => next());
const loseContext = (req, res, next) => void (waiting.push(next) === 1 && setTimeout(flush, 1));
const steps = framework.restores ? [loseContext] : [loseContext, MOUNT];

const { port } = await listen(
  await framework.create({ handler, steps, options: { abortGraceMs: 5000 } }),
);

process.on('disconnect', () => process.exit());
process.on('message', async () => {
  const heap = await heapWhenIdle();
  const cleanups =
    acquired.filter((count, id) => count > 1 || count !== released[id]).length +
    processState.inFlight;
  process.send({ ...faults, cleanups, heap, served: acquired.filter(Boolean).length });
});
process.send(port);
