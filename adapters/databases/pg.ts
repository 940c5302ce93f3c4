import type { Pool } from 'pg';
import type { TransactionDriver } from '../../hooks/transactions/driver';
import { runDetached } from '../../src/shared/frames';
import { aBoolean, invalid } from '../../src/util/checks';
import { PgHandle } from './pg-handle';
import { abortedError } from './shared/errors';
import {
  createDriver,
  isolation,
  type IsolationLevel,
  type IsolationOptions,
  type Library,
} from './shared/library';

/** How a PostgreSQL transaction starts. */
export interface PgTransactionOptions extends IsolationOptions<Uppercase<IsolationLevel>> {
  readOnly?: boolean | undefined;
  deferrable?: boolean | undefined;
}

/** A transaction of node-postgres: its `query`, for as long as it lasts. */
export type PgTransaction = Pick<Pool, 'query'>;

/**
 * The whole set-up of `createTransactionHook` for node-postgres.
 *
 * @example
 * const { useDb, withTransaction } = createTransactionHook(pgTransactions(pool));
 */
export function pgTransactions(
  pool: Pool | (() => Pool),
): TransactionDriver<Pool, PgTransaction, PgTransactionOptions> {
  if (typeof pool === 'function' || typeof pool?.totalCount === 'number')
    return createDriver(library, pool);
  throw invalid('The argument of pgTransactions', 'a pg.Pool, or a function that gives one', pool);
}

const library: Library<Pool, PgTransactionOptions> = {
  name: 'pgTransactions',
  expected: 'a pg.Pool',
  isClient: (pool) => Boolean(pool.connect ?? pool.query),
  dialect: () => 'postgres',
  rules: () => ({ ...isolation, readOnly: aBoolean, deferrable: aBoolean }),
  async begin(pool, session, options) {
    // A socket that is opened for this request would keep it alive as long as the pool.
    const client = await runDetached(() => pool.connect());
    let broken: Error | undefined;
    const onError = (error: Error): void => {
      session.failure ??= broken ??= error;
    };
    client.on('error', onError);
    session.listenTo(client);
    try {
      await client.query(beginStatement(options));
      const handle = new PgHandle(client, session, session.run);
      await session.work(
        handle.tx,
        (text) => client.query(text),
        (tx) => handle.run(tx),
      );
      if ((await client.query('COMMIT')).command === 'ROLLBACK') throw abortedError();
    } catch (error) {
      if (!broken) await client.query('ROLLBACK').catch((failure: Error) => (broken ??= failure));
      throw error;
    } finally {
      if (!broken) client.off('error', onError);
      runDetached(() => client.release(broken));
    }
  },
  savepoint: (tx, run) => PgHandle.of(tx).savepoint(run),
  verify(tx, session) {
    PgHandle.of(tx).end(true);
    return session.verify(false);
  },
};

function beginStatement({ isolationLevel, readOnly, deferrable }: PgTransactionOptions): string {
  let text = 'BEGIN';
  if (isolationLevel) text += ` ISOLATION LEVEL ${isolationLevel}`;
  if (readOnly !== undefined) text += readOnly ? ' READ ONLY' : ' READ WRITE';
  return deferrable ? `${text} DEFERRABLE` : text;
}
