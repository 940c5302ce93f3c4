import type { Pool } from 'pg';
import { guardOf, withTraits, type TransactionDriver } from '../../hooks/transactions/driver';
import { hasCode, IN_FAILED_TRANSACTION } from '../../hooks/transactions/database-errors';
import { endedError, lostError } from '../../hooks/transactions/scope';
import { aBoolean, checkOptions, invalid } from '../../src/util/checks';
import { runDetached } from '../../src/shared/frames';
import { isolation, type IsolationOptions } from './shared/library';
import { PgHandle, savepointOn, type Bracket, type Connection } from './pg-handle';
import { abortedError } from './sql/statements';

/** How a PostgreSQL transaction starts. */
export interface PgTransactionOptions extends IsolationOptions {
  readOnly?: boolean | undefined;
  deferrable?: boolean | undefined;
}

/** A transaction of node-postgres: its `query`, for as long as it lasts. */
export type PgTransaction = Pick<Pool, 'query'>;

type Run = (tx: PgTransaction) => Promise<unknown>;

const handles = new WeakMap<PgTransaction, PgHandle>();

/**
 * The whole set-up of `createTransactionHook` for node-postgres.
 *
 * @example
 * const { useDb, withTransaction } = createTransactionHook(pgTransactions(pool));
 */
export function pgTransactions(
  pool: Pool | (() => Pool),
): TransactionDriver<Pool, PgTransaction, PgTransactionOptions> {
  if (typeof pool !== 'function' && typeof pool?.totalCount !== 'number') {
    throw invalid(
      'The argument of pgTransactions',
      'a pg.Pool, or a function that gives one',
      pool,
    );
  }
  return withTraits({
    client: typeof pool === 'function' ? pool : () => pool,
    transaction,
    savepoint,
    verify,
  });
}

async function transaction(
  pool: Pool,
  run: Run,
  options: PgTransactionOptions = {},
): Promise<void> {
  const begin = beginStatement(options);
  // A socket that is opened for this request would keep it alive as long as the pool.
  const client = await runDetached(() => pool.connect());
  const connection: Connection = { client, savepoints: 0 };
  // The pool does not listen while a client is out, and an unheard error ends the process.
  const onError = (error: Error): void => void (connection.failure ??= error);
  client.on('error', onError);
  try {
    await bracket(connection, run, { begin, commit: 'COMMIT', rollback: 'ROLLBACK' });
  } finally {
    if (!connection.failure) client.off('error', onError);
    runDetached(() => client.release(connection.failure));
  }
}

function savepoint(tx: PgTransaction, run: Run): Promise<void> {
  const handle = handles.get(tx);
  if (!handle) throw endedError('A savepoint');
  return bracket(handle.connection, run, savepointOn(handle.connection));
}

/** A savepoint must know before its RELEASE that a statement has failed. A COMMIT says so itself. */
async function verify(tx: PgTransaction): Promise<void> {
  const handle = handles.get(tx)!;
  const { connection } = handle;
  handle.end(true);
  if (connection.failure) throw connection.failure;
  // The failure may have been the connection's, and a COMMIT with no answer leaves a doubt.
  if (tx === connection.outermost && !handle.hasFailed) return;
  await send(connection, 'SELECT 1').catch((error: unknown) => {
    throw hasCode(error, IN_FAILED_TRANSACTION) ? abortedError(error) : error;
  });
}

async function bracket(
  connection: Connection,
  run: Run,
  { begin, commit, rollback }: Bracket,
): Promise<void> {
  const handle = new PgHandle(connection, guardOf(run));
  const tx = { query: (...args: unknown[]) => handle.query(args) } as PgTransaction;
  connection.outermost ??= tx;
  handles.set(tx, handle);
  let isBegun = false;
  try {
    await send(connection, begin);
    isBegun = true;
    await run(tx).finally(() => handles.delete(tx));
    handle.end(true);
    if ((await send(connection, commit)) === 'ROLLBACK') throw abortedError();
  } catch (error) {
    handle.end(false);
    if (!isBegun && tx !== connection.outermost) throw error;
    await send(connection, rollback).catch((failure: Error) => {
      connection.failure ??= failure;
      if (tx !== connection.outermost) throw lostError(failure);
    });
    throw error;
  }
}

async function send({ client, failure }: Connection, statement: string): Promise<string> {
  if (failure) throw failure;
  return (await client.query(statement)).command;
}

function beginStatement(options: PgTransactionOptions): string {
  checkOptions('a PostgreSQL transaction', options, {
    ...isolation,
    readOnly: aBoolean,
    deferrable: aBoolean,
  });
  const { isolationLevel, readOnly, deferrable } = options;
  return [
    'BEGIN',
    isolationLevel && `ISOLATION LEVEL ${isolationLevel}`,
    readOnly !== undefined && (readOnly ? 'READ ONLY' : 'READ WRITE'),
    deferrable && 'DEFERRABLE',
  ]
    .filter(Boolean)
    .join(' ');
}
