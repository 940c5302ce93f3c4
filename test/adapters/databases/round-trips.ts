import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { createTransactionHook } from 'hookscope';
import { withUrl } from './databases';
import { startRelay } from './relay';

/** The part of the suite that compares with the library's own transaction on PostgreSQL. */
export function roundTripsSuite(name, connect, database) {
  let relay, library;
  beforeAll(async () => {
    relay = await startRelay(database.url());
    // Sequelize keeps a connection of its pool for itself for a moment.
    library = await connect({ ...withUrl(database, { port: relay.port }), poolSize: 2 });
  });
  afterAll(() => library.close().then(relay.close));

  const read = (db, n) => library.find?.(db, `${n}`) ?? library.query(db, `SELECT ${n}`);
  const numbers = [0, 1, 2, 3, 4];
  async function own(work) {
    if (name !== 'pg') return library.inner(name === 'sequelize' ? {} : library.client, work);
    const client = await library.client.connect();
    await library.inner(client, work).finally(() => client.release());
  }

  test.each([
    ['no statement', async () => {}],
    [
      'statements in a row',
      (db) => numbers.reduce((last, n) => last.then(() => read(db, n)), Promise.resolve()),
    ],
    ['statements at once', (db) => Promise.all(numbers.map((n) => read(db, n)))],
  ])("%s: as many as the library's own transaction", async (_, work) => {
    const { db, withTransaction } = createTransactionHook(library.driver(library.client));
    await own(work);
    const expected = await relay.count(() => own(work));
    expect(expected).toBeGreaterThan(1);
    expect(await relay.count(() => withTransaction(() => work(db)))).toBe(expected);
  });
}
