import { hasCode } from '../../hooks/transactions/database-errors';
import type { TransactionDriver } from '../../hooks/transactions/driver';
import { LONGEST_TIMER, misuse, type Rule } from '../../src/util/checks';
import { createHandle, watch, type Handle } from './prisma-handle';
import { createDriver, isolation, type Library } from './shared/library';
import { dialectNamed } from './sql/dialect';
import type { Run, Session } from './shared/session';

// Not the shared type, which an application's own declarations could not name.
type Level = 'read uncommitted' | 'read committed' | 'repeatable read' | 'serializable';

type PrismaOptions = {
  isolationLevel?:
    Level | 'ReadUncommitted' | 'ReadCommitted' | 'RepeatableRead' | 'Serializable' | undefined;
  /** How many milliseconds to wait for a connection. */
  maxWait?: number | undefined;
  /** After how many milliseconds Prisma rolls back. */
  timeout?: number | undefined;
};

type PrismaTransaction<Client> = Omit<
  Client,
  '$connect' | '$disconnect' | '$on' | '$use' | '$extends'
>;

/**
 * The whole set-up of `createTransactionHook` for Prisma.
 *
 * @example
 * const { db, withTransaction } = createTransactionHook(prismaTransactions(prisma));
 */
export function prismaTransactions<Client extends { $transaction: unknown; $extends: unknown }>(
  prisma: Client | (() => Client),
): TransactionDriver<Client, PrismaTransaction<Client>, PrismaOptions> {
  return createDriver(library, prisma);
}

const EXPIRED = 'P2028';

const aDuration: Rule = [
  `a number of milliseconds from 1 to ${LONGEST_TIMER}`,
  (value) => typeof value === 'number' && value >= 1 && value <= LONGEST_TIMER,
];

const library: Library<Handle, PrismaOptions> = {
  name: 'prismaTransactions',
  expected: 'a PrismaClient',
  testOptions: { timeout: LONGEST_TIMER },
  isClient: ({ $transaction, $extends }) => Boolean($transaction && $extends),
  dialect: (prisma) => dialectNamed(prisma._activeProvider),
  rules: () => ({ ...isolation, maxWait: aDuration, timeout: aDuration }),
  begin(prisma, session, { isolationLevel, maxWait, timeout }) {
    watch(prisma);
    const level = isolationLevel?.replace(/(?:^| )(.)/g, (_, first) => first.toUpperCase());
    return prisma.$transaction(
      (tx) => session.work(createHandle(tx, session), (text) => tx.$queryRawUnsafe?.(text)),
      { isolationLevel: level, maxWait, timeout },
    );
  },
  savepoint,
  verify: (_, session) =>
    session.verify(false)?.catch((error: Error) => {
      throw hasCode(error.cause, EXPIRED) ? error.cause : error;
    }),
  adaptDb: (db) => Object.defineProperty(db, '$extends', { value: refuse }),
};

function refuse(): never {
  throw misuse(
    'A client from db.$extends() would be outside every transaction. Extend the PrismaClient, ' +
      'and give the result to prismaTransactions.',
  );
}

function savepoint(handle: object, run: Run, session: Session): Promise<unknown> | undefined {
  if (session.dialect === 'postgres') return undefined;
  // Prisma's own, because it prepares raw statements, and MySQL cannot prepare a SAVEPOINT.
  const tx = Object.getPrototypeOf(handle) as Partial<Handle>;
  if (!tx.$transaction) {
    throw misuse(
      'On this database, a savepoint needs a version of Prisma that has nested transactions. ' +
        'Upgrade to the latest Prisma 7.',
    );
  }
  return session.ownSavepoint(() =>
    tx.$transaction!((inner) => session.within(createHandle(inner, session), run)),
  );
}
