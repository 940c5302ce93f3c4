import { afterAll, beforeAll, beforeEach, expect, test } from '@jest/globals';
import { createHook, createTransactionHook, runHookContext, withHook } from 'hookscope';
import { beginTestTransaction } from 'hookscope/testing';
import { gate, sleep, withCode } from '../../support/helpers';
import { isPostgres, withUrl } from './databases';

const REFUSED = withCode('HOOK_TRANSACTION_SETTINGS');
const [useTenant, updateTenant] = createHook({ name: 'useTenant' });
const settings = { 'app.tenant': useTenant };
const as = (tenant, work) => withHook(useTenant, tenant, async () => await work());

/** The part of the suite for `settings`: real policies, a plain role, and a pool of two. */
export function settingsSuite(connect, database, seen) {
  if (!isPostgres(database))
    return test('are refused', async () => {
      const library = await connect(database);
      const { withTransaction } = createTransactionHook(library.driver(library.client), {
        settings,
      });
      await expect(
        as('acme', () => withTransaction(() => {})).finally(library.close),
      ).rejects.toEqual(withCode('HOOK_INVALID_ARGUMENT', 'PostgreSQL'));
    });

  let admin, library, hooks, role;
  const createHooks = (given = settings) =>
    createTransactionHook(library.driver(library.client), {
      settings: given,
      options: library.patient,
    });

  beforeAll(async () => {
    admin = await database.connect();
    // Roles belong to the server, which other test files use at the same time.
    role = `tenant_of_${new URL(database.url()).pathname.slice(1)}`;
    await admin.query(`DROP TABLE IF EXISTS notes; DROP ROLE IF EXISTS ${role};
      CREATE ROLE ${role} LOGIN PASSWORD 'test';
      CREATE TABLE notes (n serial, tenant text DEFAULT current_setting('app.tenant'), body text);
      ALTER TABLE notes ENABLE ROW LEVEL SECURITY;
      CREATE POLICY own ON notes USING (tenant = nullif(current_setting('app.tenant', true), ''))`);
    const asRole = withUrl(database, { username: role, password: 'test' });
    library = await connect({ ...asRole, poolSize: 2 });
  });
  beforeEach(async () => {
    await admin.query(`TRUNCATE notes RESTART IDENTITY; ALTER ROLE ${role} NOSUPERUSER NOBYPASSRLS;
      ALTER TABLE notes OWNER TO CURRENT_USER, NO FORCE ROW LEVEL SECURITY, ENABLE ROW LEVEL SECURITY;
      GRANT ALL ON notes, notes_n_seq TO ${role}`);
    hooks = createHooks();
  });
  afterAll(async () => {
    await library.close();
    await admin.query(`DROP TABLE notes; DROP ROLE ${role}`).finally(admin.close);
  });

  const query = (text, db = hooks.db) => library.query(db, text);
  const tx = (work, propagation) => hooks.withTransaction(work, { propagation });
  const write = (db) => query("INSERT INTO notes (body) VALUES ('new')", db);
  const read = async () => (await query('SELECT tenant FROM notes')).map(({ tenant }) => tenant);
  const SHOW = "SELECT coalesce(current_setting('app.tenant', true), '') AS value";
  const show = async () => (await query(SHOW))[0].value;

  test('many tenants at once have their own rows alone, and leave nothing on a connection', async () => {
    const tenants = Array.from({ length: 24 }, (_, n) => `o'brien? $1 :name \\ é😀 ${n}`);
    const fails = (n) => n % 4 === 3;
    async function serve(tenant, n) {
      const rows = [];
      updateTenant(tenant);
      await tx(async () => {
        await write();
        await tx(() => query('SELECT 1 / 0'), 'savepoint').catch(() => {});
        await query(`UPDATE notes SET body = body || ' ${n}'`);
        rows.push(...(await read()));
        hooks.afterCommit(async () => rows.push(...(await tx(read))));
        if (fails(n)) await query("INSERT INTO notes (tenant) VALUES ('another')");
      }).catch(() => rows.push('refused'));
      return rows;
    }
    expect(
      await Promise.all(tenants.map((tenant, n) => runHookContext(() => serve(tenant, n)))),
    ).toEqual(tenants.map((tenant, n) => [tenant, fails(n) ? 'refused' : tenant]));
    const saved = (await admin.query('TABLE notes')).map(({ tenant, body }) => `${tenant} ${body}`);
    expect(saved.sort()).toEqual(
      tenants.flatMap((tenant, n) => (fails(n) ? [] : `${tenant} new ${n}`)).sort(),
    );

    const left = () =>
      tx(() => query(`${SHOW}, pg_backend_pid() AS id FROM pg_sleep(0.02)`), 'none');
    const connections = new Map();
    while (connections.size < 2)
      for (const [{ id, value }] of await Promise.all([left(), left()])) connections.set(id, value);
    expect([...connections.values()]).toEqual(['', '']);
  });

  test.each([
    ['outside a transaction', () => write()],
    ['through useDb() outside a transaction', () => write(hooks.useDb())],
    ["with propagation 'never'", () => tx(() => write(), 'never')],
    ['after an update', () => tx(() => (updateTenant('globex'), write()))],
    ['under an override', () => tx(() => as('globex', write))],
    [
      'in a savepoint under an override',
      () => tx(() => as('globex', () => tx(write, 'savepoint'))),
    ],
    [
      'on a handle from before the change',
      () => tx((db = hooks.useDb()) => as('globex', () => write(db))),
    ],
    ['with no value', () => as(undefined, () => tx(write))],
  ])('a query %s is not sent', async (_, work) => {
    await expect(as('acme', work)).rejects.toEqual(REFUSED);
    expect(await admin.query('SELECT is_called FROM notes_n_seq')).toEqual([{ is_called: false }]);
  });

  test.each([
    ['in production', async () => () => {}],
    ['in a test transaction', () => beginTestTransaction(hooks)],
  ])("%s, 'new' has its own values and 'none' has none", async (_, begin) => {
    const end = await begin();
    const work = async () => [
      await as('globex', () => tx(show, 'new')),
      await show(),
      await tx(show, 'none'),
      await show(),
    ];
    try {
      expect(await as('acme', () => tx(work))).toEqual(['globex', 'acme', '', 'acme']);
      expect([await tx(show, 'none'), await as(null, () => tx(show))]).toEqual(['', '']);
      await expect(as('acme', show)).rejects.toEqual(REFUSED);
    } finally {
      await end();
    }
  });

  test("in a test transaction, 'none' waits for another context's tenant to be gone", async () => {
    const end = await beginTestTransaction(hooks);
    const started = gate();
    const failing = () =>
      write()
        .then(started.open)
        .then(() => sleep(30))
        .then(() => Promise.reject(new Error('refused')));
    try {
      const other = as('acme', () => tx(failing)).catch(({ message }) => message);
      await started;
      expect([await runHookContext(() => tx(show, 'none')), await other]).toEqual(['', 'refused']);
      await expect(tx(() => query('SELECT 1 / 0'), 'none')).rejects.toThrow();
      expect(await tx(show, 'none')).toBe('');
    } finally {
      await end();
    }
  });

  test('a number, a bigint and a boolean become text, and other values are refused', async () => {
    for (const value of [1.5, 2n, false]) expect(await as(value, () => tx(show))).toBe(`${value}`);
    for (const value of [{}, Promise.resolve('acme'), NaN, 'a\0', '\ud800'])
      await expect(as(value, () => tx(show))).rejects.toEqual(withCode('HOOK_INVALID_ARGUMENT'));
  });

  test.each([
    ['ALTER ROLE % SUPERUSER', 'superuser'],
    ['ALTER ROLE % BYPASSRLS', 'BYPASSRLS'],
    ['ALTER TABLE notes DISABLE ROW LEVEL SECURITY', 'ENABLE ROW LEVEL SECURITY'],
    ['ALTER TABLE notes OWNER TO %', 'owns the table "notes"'],
    ['ALTER TABLE notes OWNER TO %, FORCE ROW LEVEL SECURITY', undefined],
  ])('after %j, the warning says %s', async (text, words) => {
    await admin.query(text.replace('%', role));
    await as('acme', () => Promise.all([tx(read), tx(read)]).then(() => tx(read)));
    expect(seen.warnings()).toEqual(words ? [withCode('HOOK_TRANSACTION_SETTINGS', words)] : []);
  });
}
