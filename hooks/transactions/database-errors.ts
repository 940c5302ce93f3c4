// What a database has said, told by the codes of its errors, however a library has wrapped them.

/** PostgreSQL's code for a statement that follows a failed one. */
export const IN_FAILED_TRANSACTION = '25P02';
export const MYSQL_DEADLOCK = '1213';

/** The codes by which a database says that it has not committed. */
const REFUSALS = [
  // A SQLSTATE, but none of a broken connection, a shutdown, a system error or an unknown result.
  /^(?!08|57P|58|70|40003)(\d[\dA-Z]|P0)[\dA-Z]{3}$/,
  // Prisma's for a constraint, an expired transaction and a conflict.
  /^P20(0[234]|28|34)$/,
  /^SQLITE_(BUSY|CONSTRAINT|FULL|LOCKED)/,
  // SQL Server's, Oracle's, MongoDB's and our own.
  /^(EREQUEST|EABORT|ORA-02091|TransientTransactionError|HOOK_TRANSACTION_ABORTED)$/,
];

/** The error, and those that it wraps. */
export function causesOf(error: unknown, found: unknown[] = []): unknown[] {
  if (error === undefined || found.includes(error)) return found;
  found.push(error);
  const { cause, original, driverError, meta } = Object(error);
  for (const inner of [cause, original, driverError, meta, meta?.driverAdapterError])
    causesOf(inner, found);
  return found;
}

function codesOf(error: unknown): unknown[] {
  return causesOf(error).flatMap((cause) => {
    const { code, errno, originalCode, sqlState, errorLabels } = Object(cause);
    return [code, errno, originalCode, sqlState, errorLabels].flat();
  });
}

export function hasCode(error: unknown, ...codes: string[]): boolean {
  return codesOf(error).some((code) => codes.includes(String(code)));
}

/** Whether the error of a COMMIT is the database's answer. After any other, it may have committed. */
export function isRefusal(error: unknown): boolean {
  const codes = codesOf(error).filter((code) => typeof code === 'string');
  return codes.some((code) => REFUSALS.some((pattern) => pattern.test(code)));
}

/** A serialization failure or a deadlock: PostgreSQL's, MySQL's and Prisma's codes. */
export function isConflict(error: unknown): boolean {
  return hasCode(error, '40001', '40P01', MYSQL_DEADLOCK, '1020', 'P2034');
}

/** The same for an error that may be the application's own: it must have a member of a driver's. */
export function isDatabaseConflict(error: unknown): boolean {
  return causesOf(error).some((cause) => {
    const { severity, sqlState, clientVersion } = Object(cause);
    return Boolean(severity ?? sqlState ?? clientVersion) && isConflict(cause);
  });
}
