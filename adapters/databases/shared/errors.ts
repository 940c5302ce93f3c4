import { misuse } from '../../../src/util/checks';
import { HookError } from '../../../src/util/errors';

export const controlError = (): HookError =>
  misuse(
    'A statement tried to begin or end a transaction inside withTransaction. Throw to roll back, ' +
      "or call withTransaction with propagation 'savepoint' or 'new'.",
  );

export const abortedError = (cause?: unknown): HookError =>
  new HookError(
    'HOOK_TRANSACTION_ABORTED',
    'withTransaction could not commit: a statement had failed, so PostgreSQL rolled back. ' +
      "Let that error through, or run the statement with propagation 'savepoint'.",
    cause === undefined ? undefined : { cause },
  );

export const implicitCommitError = (): HookError =>
  misuse(
    'On MySQL and MariaDB, a statement such as CREATE TABLE, TRUNCATE or LOCK TABLES commits the ' +
      'open transaction, so it was not sent. Run it outside the transaction, or use DELETE to ' +
      'empty a table.',
  );

export const hiddenEndError = (): HookError =>
  new HookError(
    'HOOK_TRANSACTION_ABORTED',
    'A stored procedure or a compound statement has committed or rolled back the open transaction, ' +
      'so the work before it may have been saved. Run it outside withTransaction.',
  );

export const synchronousError = (driver: string): HookError =>
  misuse(
    `${driver} cannot use a synchronous SQLite driver, such as better-sqlite3: it cannot keep a ` +
      'transaction to itself across an await. Use a driver that has a connection for each transaction.',
  );
