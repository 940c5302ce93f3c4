import { runInNewContext } from 'node:vm';
import { expect, test } from '@jest/globals';
import { createHook, runHookContext, withHook } from 'hookscope';
import knex from 'knex';
import { DummyDriver, Kysely, PostgresAdapter, PostgresQueryCompiler } from 'kysely';
import { isolate, sleep } from '../support/helpers';

isolate();
const [useTenant, updateTenant] = createHook({ data: () => 'own' });
const [usePlan] = createHook({ data: () => 'free' });
const asAcme = (fn) => withHook(useTenant, 'acme', fn);

class Query {
  #runs = [];
  then(resolve, reject) {
    this.#runs.push(useTenant());
    return sleep(1, this.#runs).then(resolve, reject);
  }
  limit = () => new Query();
}

test('a thenable starts when it is awaited, with the override', async () => {
  const query = asAcme(() => new Query());
  await sleep(5);
  expect(await query).toEqual(['acme']);
});

test('a query that is built from it has the override too', async () => {
  expect(await asAcme(() => new Query()).limit()).toEqual(['acme']);
});

test("the callback of then is the caller's code", async () => {
  expect(await asAcme(() => new Query()).then(() => useTenant())).toBe('own');
});

test('a query that two overrides share runs with the right one', async () => {
  const shared = new Query();
  const [first, second] = ['a', 'b'].map((tenant) => withHook(useTenant, tenant, () => shared));
  await second;
  await first;
  expect(await shared).toEqual(['b', 'a', 'own']);
});

test('a subclass of Promise may be lazy', async () => {
  class Lazy extends Promise {
    then = (resolve) => resolve(useTenant());
  }
  expect(await asAcme(() => new Lazy(() => {}))).toBe('acme');
});

test('Knex compiles a subquery with the override', () => {
  const db = knex({ client: 'pg' });
  const query = asAcme(() => db('a').where((inner) => inner.where('tenant', useTenant())));
  expect(query.first().toSQL().bindings).toEqual(['acme', 1]);
});

test('a plugin of Kysely runs with the override', async () => {
  const tenants = [];
  const db = new Kysely({
    dialect: {
      createAdapter: () => new PostgresAdapter(),
      createDriver: () => new DummyDriver(),
      createQueryCompiler: () => new PostgresQueryCompiler(),
    },
    plugins: [
      {
        transformQuery: ({ node }) => (tenants.push(useTenant()), node),
        transformResult: async ({ result }) => result,
      },
    ],
  });
  await asAcme(() => db.selectFrom('a'))
    .selectAll()
    .execute();
  expect(tenants).toEqual(['acme']);
});

test('a generator keeps its override and its updates, and its consumer has neither', () => {
  function* tenants() {
    yield useTenant();
    updateTenant('zeta');
    yield useTenant();
    yield useTenant();
  }
  const both = Array.from(asAcme(tenants), (tenant) => `${tenant} ${useTenant()}`);
  expect(both).toEqual(['acme own', 'zeta own', 'zeta own']);
});

test('an async generator has nested overrides, to its finally', () =>
  runHookContext(async () => {
    const log = [];
    async function* pages() {
      try {
        for (;;) yield await sleep(1).then(() => `${useTenant()} ${usePlan()}`);
      } finally {
        log.push(useTenant());
      }
    }
    for await (const page of asAcme(() => withHook(usePlan, 'pro', pages)))
      if (log.push(page) === 2) break;
    expect(log).toEqual(['acme pro', 'acme pro', 'acme']);
  }));

test('any other hook is that of whoever runs it', () => {
  const plans = asAcme(function* () {
    yield usePlan();
  });
  expect(withHook(usePlan, 'pro', () => plans.next().value)).toBe('pro');
});

test('other results are given as they are', () => {
  const others = [
    Promise.resolve(),
    runInNewContext('Promise.resolve()'),
    { execute() {} },
    [].values(),
    null,
  ];
  for (const other of others) expect(asAcme(() => other)).toBe(other);
});
