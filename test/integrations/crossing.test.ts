import { createServer } from 'node:http';
import { afterEach, beforeEach, describe, expect, test } from '@jest/globals';
import Bluebird from 'bluebird';
import Bottleneck from 'bottleneck';
import express from 'express';
import session from 'express-session';
import DataLoader from 'dataloader';
import fastq from 'fastq';
import * as h from 'hookscope';
import { useExpress } from 'hookscope/express';
import { checkIsolation } from 'hookscope/testing';
import { Redis } from 'ioredis';
import mysql from 'mysql2';
import cron from 'node-cron';
import PQueue from 'p-queue';
import { Passport } from 'passport';
import pg from 'pg';
import { map, firstValueFrom, Subject } from 'rxjs';
import winston from 'winston';
import * as sessionRecipe from '../../.cache/docs/hooks/session-user';
import { allClosed, gate, isolate, sleep, withCode } from '../support/helpers';
import { runNode } from '../support/run';
import { servers } from '../support/serve';
import { serviceUrl } from '../support/services';

// The table of docs/context-loss.md: each package is right, or loud and then right with its remedy.

const seen = isolate();
beforeEach(() => h.configureHooks({ strict: true }));
const { start } = servers();
const closers = [];
// With `strict`, each throw that these tests catch is a warning too.
const expectWarnings = () => expect(seen.warnings()).toContainEqual(withCode(CLOSED));
afterEach(() => Promise.all(closers.splice(0).map((close) => close())));

const ids = ['a', 'b', 'c'];
const CLOSED = 'HOOK_CONTEXT_CLOSED';
const [useUser] = h.createHook({ name: 'useUser', sensitive: true, data: h.useRequestId });
const asIs = (shared) => shared;

function who() {
  try {
    return useUser();
  } catch (error) {
    return error.code;
  }
}

async function serve(handle) {
  const app = express().use(h.hooksMiddleware(), async (req, res) => res.json(await handle()));
  const client = await start(createServer(app));
  return async (id) => (await client.send('/', { id })).json();
}

async function inTurn(handle) {
  const [ask, answers] = [await serve(handle), []];
  for (const id of ids) answers.push(await ask(id).finally(allClosed));
  return answers;
}

/** `checkIsolation` fails the first handler and passes the second. Each stays open for a while. */
async function expectFound(faulty, mended) {
  const verdict = async (handle) => {
    const ask = await serve(async () => (await handle(), sleep(60, null)));
    return checkIsolation((copy) => ask(`u${copy}`), { concurrency: 8 }).catch(({ code }) => code);
  };
  expect(await verdict(faulty)).toBe('HOOK_CONTEXT_CROSSED');
  seen.warnings();
  expect(await verdict(mended)).toBeUndefined();
}

const createPgPool = () => {
  const pool = new pg.Pool({ connectionString: serviceUrl('DATABASE_URL'), max: 1 });
  closers.push(() => pool.end());
  return pool;
};

test.each([
  ['a hook that reads req', h.createUserHook(() => useExpress().req.user)],
  ["the docs' recipe", sessionRecipe],
])('Passport with a pg callback and %s: each visitor is right', async (_, hooks) => {
  const { useUserOrThrow, userFromSession = [] } = hooks;
  const [pool, passport] = [createPgPool(), new Passport()];
  passport.serializeUser((user, done) => done(null, user.name));
  passport.deserializeUser((name, done) =>
    pool.query('SELECT $1::text AS name', [name], (error, result) => done(error, result?.rows[0])),
  );
  const app = express()
    .use(h.hooksMiddleware(), session({ secret: 'test', resave: false, saveUninitialized: false }))
    .use(passport.initialize(), passport.session(), userFromSession)
    .get('/login/:name', (req, res) => req.login({ name: req.params.name }, () => res.end()))
    .get('/me', async (req, res) => res.send((await useUserOrThrow()).name));
  const client = await start(createServer(app));
  const visit = async (name) => {
    const [cookie] = (await client.send(`/login/${name}`)).headers['set-cookie'][0].split(';');
    return (await client.send('/me', { headers: { cookie } })).text;
  };
  for (const id of ids) expect(await visit(id)).toBe(id);
  expect(await Promise.all(ids.map(visit))).toEqual(ids);
});

describe.each([
  ['pg', createPgPool],
  [
    'mysql2',
    () => {
      const pool = mysql.createPool({ uri: serviceUrl('MYSQL_URL'), connectionLimit: 1 });
      closers.push(() => pool.promise().end());
      return pool;
    },
  ],
])("a callback of %s's pool", (_, createPool) => {
  const query = (pool) => () =>
    new Promise((resolve) => pool.query('SELECT 1', () => resolve(who())));

  test('is loud, and right with bindCallbacks', async () => {
    expect(await inTurn(query(createPool()))).toEqual(['a', CLOSED, CLOSED]);
    expectWarnings();
    expect(await inTurn(query(h.bindCallbacks(createPool())))).toEqual(ids);
  });

  test('fails checkIsolation until it is wrapped', () =>
    expectFound(query(createPool()), query(h.bindCallbacks(createPool()))));
});

describe.each([
  [
    'p-queue',
    (bind, queue = bind(new PQueue({ concurrency: 1 }))) =>
      (task) =>
        queue.add(task),
  ],
  [
    'Bottleneck',
    (bind, limiter = bind(new Bottleneck({ maxConcurrent: 1 }))) =>
      (task) =>
        limiter.schedule(task),
  ],
  [
    'fastq',
    (bind, queue = bind(fastq.promise((task) => task(), 1))) =>
      (task) =>
        queue.push(task),
  ],
])('a task of %s', (_, createQueue) => {
  /** The first task is still running when the others are added. */
  async function queued(add) {
    const [started, allAdded] = [gate(), gate()];
    let count = 0;
    const ask = await serve(() => {
      if (++count === ids.length) setImmediate(allAdded.open);
      return add(() => (started.open(), allAdded.then(() => sleep(100)).then(who)));
    });
    const first = ask('a');
    await started;
    return Promise.all([first, ask('b'), ask('c')]);
  }

  test('is loud, and right with bindCallbacks', async () => {
    expect(await queued(createQueue(asIs))).toEqual(['a', CLOSED, CLOSED]);
    expectWarnings();
    expect(await queued(createQueue(h.bindCallbacks))).toEqual(ids);
  });

  test('fails checkIsolation until it is wrapped', () => {
    const through = (add) => () => add(() => sleep(5).then(() => who()));
    return expectFound(through(createQueue(asIs)), through(createQueue(h.bindCallbacks)));
  });
});

test('the listener of a Redis subscriber that a request opened is loud, and right with bindCallbacks', async () => {
  const publisher = new Redis(serviceUrl('REDIS_URL'));
  closers.push(() => publisher.quit());
  const listenThrough = (bind) => {
    let subscriber;
    closers.push(() => subscriber.quit());
    return async () => {
      subscriber ??= bind(new Redis(serviceUrl('REDIS_URL'), { lazyConnect: true }));
      await subscriber.subscribe('news');
      const heard = new Promise((resolve) => subscriber.once('message', () => resolve(who())));
      await publisher.publish('news', 'hi');
      return heard;
    };
  };
  expect(await inTurn(listenThrough(asIs))).toEqual(['a', CLOSED, CLOSED]);
  expectWarnings();
  expect(await inTurn(listenThrough(h.bindCallbacks))).toEqual(ids);
  await expectFound(listenThrough(asIs), listenThrough(h.bindCallbacks));
});

test('a cron schedule that a request started is loud, and right with a context for each run', async () => {
  async function firstRun(job) {
    const ran = gate();
    let task;
    const ask = await serve(() =>
      Boolean((task = cron.schedule('* * * * * *', () => answered && ran.open(job())))),
    );
    let answered = false;
    await ask('a').then(allClosed);
    answered = true;
    return ran.finally(() => task.destroy());
  }
  expect(await firstRun(who)).toBe(CLOSED);
  expectWarnings();
  expect(await firstRun(() => h.runHookContext(who))).toMatch(/^[\da-f-]{36}$/);
});

test('a cron schedule that a request started fails checkIsolation, until each run has a context', async () => {
  let running;
  closers.push(() => running.destroy());
  const schedule = (job) => {
    let [task, ran] = [undefined, gate()];
    const run = () => Promise.resolve(job()).then(() => (ran.open(), (ran = gate())));
    return () => {
      if (!task) running?.destroy();
      running = task ??= cron.schedule('* * * * * *', () => void run());
      // The requests must use a hook too, or there is nothing to compare.
      return ran.then(() => who());
    };
  };
  await expectFound(
    schedule(who),
    schedule(() => h.runHookContext(who)),
  );
});

test('a shared DataLoader fails checkIsolation, and one for each request passes', () => {
  const options = { cache: false, batchScheduleFn: (run) => setTimeout(run, 30) };
  const createLoader = () => new DataLoader(async (keys) => keys.slice().fill(who()), options);
  const [shared, [useLoader]] = [createLoader(), h.createHook({ data: createLoader })];
  return expectFound(
    () => shared.load(1),
    () => useLoader().load(1),
  );
});

test('a shared RxJS stream fails checkIsolation until it is wrapped', () => {
  const listenTo = (news) => () => {
    setTimeout(() => news.next('news'), 30);
    return firstValueFrom(news.pipe(map(() => who())));
  };
  return expectFound(listenTo(new Subject()), listenTo(h.bindCallbacks(new Subject())));
});

test('a shared promise of Bluebird fails checkIsolation, and passes with asyncHooks', () => {
  const waitOn = (Library) => {
    let shared;
    return () => (shared = shared?.isPending() ? shared : Library.delay(30)).then(() => who());
  };
  const configured = Bluebird.getNewLibraryCopy();
  configured.config({ asyncHooks: true });
  return expectFound(waitOn(Bluebird.getNewLibraryCopy()), waitOn(configured));
});

test('a winston format that reads the context fails checkIsolation, and createLoggerHook passes', () => {
  const createLogger = (format) => {
    const transport = new (class extends winston.Transport {
      log = (info, done) => void setTimeout(done, 5);
    })({ format });
    return winston.createLogger({ transports: [transport] });
  };
  const reading = createLogger(winston.format((info) => ({ ...info, ...h.getLogFields() }))());
  const [useLog] = h.createLoggerHook(createLogger());
  return expectFound(
    () => void reading.info('x'),
    () => void useLog().info('x'),
  );
});

test("Bluebird's then runs in another's context, and in its own with asyncHooks", async () => {
  const crossed = (Library) => {
    const shared = Library.resolve().delay(20);
    const read = (requestId) =>
      h.runHookContext(() => (h.updateRequestId({ requestId }), shared.then(h.useRequestId)));
    return Promise.all(ids.map(read));
  };
  h.configureHooks({ strict: false, fallback: 'allow' });
  expect(await crossed(Bluebird.getNewLibraryCopy())).not.toEqual(ids);
  const configured = Bluebird.getNewLibraryCopy();
  configured.config({ asyncHooks: true });
  expect(await crossed(configured)).toEqual(ids);
});

test("a winston format that reads the context can get another's, and createLoggerHook does not", async () => {
  const lines = [];
  const transport = new (class extends winston.Transport {
    log(info, done) {
      lines.push(info);
      setImmediate(done);
    }
  })({ format: winston.format((info) => ({ ...info, read: h.getLogFields().requestId }))() });
  const [useLog] = h.createLoggerHook(winston.createLogger({ transports: [transport] }));
  const log = (requestId) =>
    h.runHookContext(() => (h.updateRequestId({ requestId }), void useLog().info('x')));
  await Promise.all(ids.map(log));
  while (lines.length < ids.length) await sleep(5);
  expect(lines.map(({ read }) => read)).not.toEqual(ids);
  expect(lines.map(({ requestId }) => requestId)).toEqual(ids);
});

test.each(['express', '../../../node_modules/express'])(
  "beside OpenTelemetry's instrumentation of %s, the spans stay and the steps are right",
  async (express) => {
    const run = async (mode) =>
      JSON.parse(
        await runNode([
          '--import',
          'tsx',
          'test/integrations/fixtures/otel-express.ts',
          express,
          mode,
        ]),
      );
    const [plain, mounted] = [await run('off'), await run('on')];
    expect(mounted).toEqual({ spans: plain.spans, answers: ids, errors: plain.errors });
    expect([plain.spans.length > 6, plain.errors]).toEqual([true, 1]);
  },
  60_000,
);
