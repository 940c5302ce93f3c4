import { pgTransactions } from 'hookscope/pg';
import { setImmediate } from 'node:timers/promises';
import pg from 'pg';
import { until } from '../../support/helpers';
import { serviceUrl } from '../../support/services';

/** Lets clients hear of the sockets that have closed: one turn for the end, and one for the close. */
export const hearSockets = () => setImmediate().then(() => setImmediate());

/** A database, as the transaction suite needs to know it. */
export const postgres = {
  name: 'PostgreSQL',
  url: () => serviceUrl('DATABASE_URL'),
  /** Whether a failed statement spoils its transaction. */
  aborts: true,
  poolSize: 10,
  connectionId: 'SELECT pg_backend_pid() AS id',
  async connect() {
    const client = new pg.Client(this.url());
    await client.connect();
    // So that the other side of a deadlock is the one to notice it.
    await client.query("SET deadlock_timeout = '1min'");
    const query = async (text) => (await client.query(text)).rows;
    const none = async (from) => (await query(`SELECT FROM ${from}`)).length === 0;
    const here = 'pg_stat_activity WHERE datname = current_database()';
    return {
      query,
      close: () => client.end(),
      async kill(id) {
        await query(`SELECT pg_terminate_backend(${id})`);
        await until(() => none(`pg_stat_activity WHERE pid = ${id}`));
        await hearSockets();
      },
      someoneWaits: () => until(async () => !(await none(`${here} AND wait_event_type = 'Lock'`))),
      allEnded: () => until(() => none(`${here} AND state LIKE 'idle in trans%'`)),
    };
  },
  beforeDeadlock: "SET LOCAL deadlock_timeout = '10ms'",
};

export const isPostgres = ({ name }) => name === postgres.name;

/** The same database, with other parts in its URL. */
export const withUrl = (database, parts) => ({
  ...database,
  url: () => Object.assign(new URL(database.url()), parts).href,
});

/** As the docs advise: an error that nobody hears ends the process. */
export const createPool = (database, Pool = pg.Pool) =>
  new Pool({ connectionString: database.url(), max: database.poolSize })
    .on('error', () => {})
    .on('connect', (client) => client.on('error', () => {}));

/**
 * A library, as the transaction suite needs to know it. `insert` builds a query, where the library
 * allows that, and gives the function that runs it. `inner` is the library's own transaction.
 */
export function nodePostgres(database) {
  const client = new pg.Pool({ connectionString: database.url(), max: database.poolSize }).on(
    'error',
    () => {},
  );
  return {
    client,
    driver: pgTransactions,
    query: async (db, text) => (await db.query(text)).rows,
    insert: (db, name) => () => db.query('INSERT INTO items VALUES ($1)', [name]),
    async inner(db, work) {
      await db.query('BEGIN');
      try {
        await work(db);
        await db.query('COMMIT');
      } catch (error) {
        await db.query('ROLLBACK');
        throw error;
      }
    },
    readOnly: { readOnly: true },
    repeatableRead: 'REPEATABLE READ',
    close: () => client.end(),
  };
}
