import type { Pool, PoolClient } from 'pg';
import { endedError } from '../../hooks/transactions/scope';
import { withTraits, type TransactionDriver } from '../../hooks/transactions/driver';
import { aBoolean, checkOptions, invalid, oneOf } from '../../src/checks';
import { HookError } from '../../src/errors';
import { runDetached } from '../../src/frames';

/** How a PostgreSQL transaction starts. */
export interface PgTransactionOptions {
  isolationLevel?:
    'read uncommitted' | 'read committed' | 'repeatable read' | 'serializable' | undefined;
  readOnly?: boolean | undefined;
  deferrable?: boolean | undefined;
}

/** A transaction of node-postgres: its `query`, for as long as it lasts. */
export type PgTransaction = Pick<Pool, 'query'>;

type Run = (tx: PgTransaction) => Promise<unknown>;

interface Connection {
  readonly client: PoolClient;
  savepoints: number;
  /** Why the connection cannot be used again. */
  failure?: Error;
}

const connections = new WeakMap<PgTransaction, Connection>();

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
    await bracket(connection, run, begin, 'COMMIT', 'ROLLBACK');
  } finally {
    if (!connection.failure) client.off('error', onError);
    runDetached(() => client.release(connection.failure));
  }
}

function savepoint(tx: PgTransaction, run: Run): Promise<void> {
  const connection = connections.get(tx);
  if (!connection) throw endedError('A savepoint');
  const name = `SAVEPOINT hookscope_${++connection.savepoints}`;
  return bracket(connection, run, name, `RELEASE ${name}`, `ROLLBACK TO ${name}; RELEASE ${name}`);
}

async function bracket(
  connection: Connection,
  run: Run,
  begin: string,
  commit: string,
  rollback: string,
): Promise<void> {
  const tx = createHandle(connection);
  try {
    await send(connection, begin);
    await run(tx).finally(() => connections.delete(tx));
    if ((await send(connection, commit)) === 'ROLLBACK') throw abortedError();
  } catch (error) {
    await send(connection, rollback).catch((failure: Error) => (connection.failure ??= failure));
    throw error;
  }
}

async function send({ client, failure }: Connection, statement: string): Promise<string> {
  if (failure) throw failure;
  return (await client.query(statement)).command;
}

/** Stands in for the client, so that a handle that was kept cannot reach it once it is the pool's. */
function createHandle(connection: Connection): PgTransaction {
  const { client } = connection;
  const query = (...args: unknown[]): unknown => {
    const error = connections.has(tx) ? connection.failure : endedError('A query');
    if (!error) return Reflect.apply(client.query, client, args);
    const callback = args.at(-1);
    if (typeof callback === 'function') return process.nextTick(callback, error);
    // A cursor or a query stream is returned to its caller, who would not look for a promise.
    if (typeof (args[0] as { submit?: unknown } | undefined)?.submit === 'function') throw error;
    return Promise.reject(error);
  };
  const tx = { query } as PgTransaction;
  connections.set(tx, connection);
  return tx;
}

function beginStatement(options: PgTransactionOptions): string {
  checkOptions('a PostgreSQL transaction', options, {
    isolationLevel: oneOf('read uncommitted', 'read committed', 'repeatable read', 'serializable'),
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

function abortedError(): HookError {
  return new HookError(
    'HOOK_TRANSACTION_ABORTED',
    'withTransaction could not commit: a statement had failed, so PostgreSQL rolled back. ' +
      "Let that error through, or run the statement with propagation 'savepoint'.",
  );
}
