import { afterAll, afterEach, beforeAll, describe, expect, test } from '@jest/globals';
import * as bossRecipe from 'docs/workers/boss';
import * as graphileRecipe from 'docs/workers/graphile';
import { Logger, makeWorkerUtils, run } from 'graphile-worker';
import * as h from 'hookscope';
import { checkIsolation } from 'hookscope/testing';
import { PgBoss } from 'pg-boss';
import { processState } from '../../src/shared/process-state';
import { gate, sleep, until } from '../support/helpers';
import { serviceUrl } from '../support/services';
import { meeting, strictServers } from './support/in-process';

const stops = [];
afterEach(() => Promise.all(stops.splice(0).map((stop) => stop())));
const { serve, warningCodes } = strictServers();
const [useTenant, updateTenant] = h.createPropagatedHook({ key: 'tenant' });
const TENANTS = ['acme', 'globex'];

async function openBoss(connectionString) {
  const boss = new PgBoss({ connectionString, supervise: false, schedule: false });
  await boss.start();
  await boss.createQueue('mail', { retryDelay: 0 });
  await boss.deleteAllJobs('mail');
  function stopLater() {
    // Its workers would poll only every two seconds.
    const wake = () => boss.getWipData().forEach(({ id }) => boss.notifyWorker(id));
    const timer = setInterval(wake, 20);
    stops.push(() => (clearInterval(timer), boss.offWork('mail', { wait: true })));
  }
  return {
    send: (data) => bossRecipe.send(boss, data),
    work: (handle) => bossRecipe.work(boss, handle).then(stopLater),
    sendBare: (data) => boss.send('mail', data),
    workBare: (handle) =>
      boss.work('mail', { localConcurrency: 2 }, ([job]) => handle(job.data)).then(stopLater),
    close: () => boss.stop(),
  };
}

async function openGraphile(connectionString) {
  const logger = new Logger(() => () => {});
  const options = { connectionString, logger, concurrency: 4, noHandleSignals: true, crontab: '' };
  const utils = await makeWorkerUtils(options);
  await utils.migrate();
  const stopLater = (runner) => stops.push(() => runner.stop());
  return {
    send: (data) => graphileRecipe.send(utils, data),
    work: (handle) => graphileRecipe.work(options, handle).then(stopLater),
    sendBare: (data) => utils.addJob('mail', data),
    workBare: (mail) => run({ ...options, taskList: { mail } }).then(stopLater),
    close: () => utils.release(),
  };
}

describe.each([
  ['pg-boss', openBoss],
  ['graphile-worker', openGraphile],
])('%s', (_, open) => {
  let queue;
  beforeAll(async () => void (queue = await open(serviceUrl('DATABASE_URL'))));
  afterAll(() => queue?.close());

  /** Gives a function that has a request of a tenant send a job. */
  async function producer() {
    const url = await serve(async (req, res) => {
      const { tenant, to } = h.useQuery();
      updateTenant(tenant);
      await queue.send({ to });
      res.end();
    });
    return async (tenant, to) => {
      const headers = { 'x-request-id': `by-${tenant}` };
      await (await fetch(`${url}?tenant=${tenant}&to=${to}`, { headers })).text();
    };
  }

  test("overlapping jobs have their requests' tenants and ids, up to their cleanups", async () => {
    const [meet, done] = [meeting(2), []];
    const request = await producer();
    await Promise.all(TENANTS.map((tenant) => request(tenant, `${tenant}-user`)));
    await queue.work(async ({ to }) => {
      await meet();
      h.onCleanup(() => done.push(`${to} ${useTenant()} ${h.useRequestId()}`));
    });
    await until(() => done.length === 2);
    expect(done.sort()).toEqual(['acme-user acme by-acme', 'globex-user globex by-globex']);
  });

  test('a job with no carrier starts empty, even in a worker that a tenant has started', async () => {
    const done = gate();
    await queue.sendBare({});
    await h.runHookContext(() => {
      updateTenant('acme');
      return queue.work(async () => done.open({ tenant: useTenant() }));
    });
    expect(await done).toEqual({ tenant: undefined });
  });

  test('the recipe passes checkIsolation', async () => {
    const tenants = new Map();
    const request = await producer();
    await queue.work(async ({ to }) => {
      await sleep(1);
      tenants.set(to, useTenant());
    });
    async function scenario(copy) {
      await request(`t${copy}`, `u${copy}`);
      await until(() => tenants.has(`u${copy}`));
      expect(tenants.get(`u${copy}`)).toBe(`t${copy}`);
    }
    await checkIsolation(scenario, { concurrency: 4 });
  });

  test('without runJob, jobs share a tenant, and strict warns', async () => {
    // As in a worker that has just started, and is no test.
    Object.assign(processState, { wasReset: false, hasServed: false });
    const [meet, seen] = [meeting(2), []];
    for (const tenant of TENANTS) await queue.sendBare({ tenant });
    await queue.workBare(async ({ tenant }) => {
      updateTenant(tenant);
      await meet();
      seen.push(useTenant());
    });
    await until(() => seen.length === 2);
    expect([new Set(seen).size, warningCodes()]).toEqual([1, ['HOOK_NO_CONTEXT']]);
  });
});
