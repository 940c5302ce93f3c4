import { hasCode } from '../../hooks/transactions/database-errors';
import type { TransactionDriver } from '../../hooks/transactions/driver';
import { LONGEST_TIMER, misuse, type Rule } from '../../src/util/checks';
import { createDriver, isolation, type IsolationOptions, type Library } from './shared/library';
import { dialectNamed } from './sql/dialect';
import type { Run, Session } from './shared/session';

interface PrismaOptions extends IsolationOptions<
  'ReadUncommitted' | 'ReadCommitted' | 'RepeatableRead' | 'Serializable'
> {
  /** How many milliseconds to wait for a connection. */
  maxWait?: number | undefined;
  /** After how many milliseconds Prisma rolls back. */
  timeout?: number | undefined;
}

type PrismaTransaction<Client> = Omit<
  Client,
  '$connect' | '$disconnect' | '$on' | '$use' | '$extends'
>;

interface Handle {
  /** Internal: the `provider` of the schema. */
  readonly _activeProvider?: string;
  /** Internal: calls `send`, when it is awaited, with the description of the transaction. */
  _createPrismaPromise(send: (transaction: unknown) => unknown): PromiseLike<unknown>;
  $extends(extension: object): Handle;
  $transaction(run: (tx: Handle) => Promise<unknown>, options?: object): Promise<unknown>;
  /** MongoDB has none. */
  $queryRawUnsafe?(text: string): Promise<unknown>;
}

interface Operation {
  readonly model?: string;
  readonly args: unknown;
  readonly query: (args: unknown) => Promise<unknown>;
  readonly __internalParams: { readonly transaction?: { readonly kind: string } };
}

/** An operation that has not been sent. Internal: how Prisma's own batch puts it in a transaction. */
interface Unsent {
  requestTransaction?(transaction: unknown): unknown;
}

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
  begin: (prisma, session, { isolationLevel, ...rest }) =>
    prisma
      .$extends({ query: { $allOperations: (operation: Operation) => send(operation, session) } })
      .$transaction(
        (tx) => session.work(createHandle(tx, session), (text) => tx.$queryRawUnsafe?.(text)),
        {
          ...rest,
          isolationLevel: isolationLevel?.replace(/(?:^| )(.)/g, (_, first) => first.toUpperCase()),
        },
      ),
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
  if (session.dialect === 'postgres' || session.dialect === 'sqlite') return undefined;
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

/** Its `$transaction` is a savepoint, also with an array. */
function createHandle(tx: Handle, session: Session): object {
  function $transaction(work: Run | Unsent[], options?: IsolationOptions): Promise<unknown> {
    const run = Array.isArray(work) ? () => sendBatch(tx, work, session) : work;
    return session.nest(handle, run, options?.isolationLevel);
  }
  // What is set on `tx` would be set on the client.
  const handle: object = Object.create(tx, { $transaction: { value: $transaction } });
  return handle;
}

/** Sends each operation in the transaction, also one that the client has made. */
async function sendBatch(tx: Handle, operations: Unsent[], session: Session): Promise<unknown[]> {
  const transaction = await tx._createPrismaPromise(async (own) => own);
  const results = [];
  try {
    for (const operation of operations) {
      session.check();
      results.push(await (operation?.requestTransaction?.(transaction) ?? operation));
    }
  } catch (error) {
    // The client's operations pass by `send`, so the session has not seen it.
    await session.send('', () => Promise.reject(error)).catch(() => {});
    throw error;
  }
  return results;
}

function send(operation: Operation, session: Session): Promise<unknown> {
  const { model, args, query, __internalParams } = operation;
  if (__internalParams.transaction?.kind === 'batch') return Promise.reject(batchError());
  return session.send(model ? '' : textOf(args), () => query(args));
}

function batchError(): Error {
  return misuse(
    "An extension has put a query of withTransaction in the client's $transaction([…]), which " +
      'runs on another connection. For row-level security, give createTransactionHook the option ' +
      '"settings" in place of the extension.',
  );
}

/** The text of a raw query, which is the first of its arguments or a template. */
function textOf(args: unknown): string {
  const text: unknown = Array.isArray(args) ? args[0] : Object(args).sql;
  return typeof text === 'string' ? text : '';
}
