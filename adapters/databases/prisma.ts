import type { TransactionDriver } from '../../hooks/transactions/driver';
import { LONGEST_TIMER, misuse, type Rule } from '../../src/util/checks';
import { createDriver, isolation, type IsolationOptions, type Library } from './shared/library';
import { dialectNamed } from './sql/dialect';
import type { Run, Session } from './shared/session';

interface PrismaOptions extends IsolationOptions {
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
  $extends(extension: object): Handle;
  $transaction(run: (tx: Handle) => Promise<unknown>, options?: object): Promise<unknown>;
  /** MongoDB has none. */
  $queryRawUnsafe?(text: string): Promise<unknown>;
}

interface Operation {
  readonly model?: string;
  readonly args: unknown;
  readonly query: (args: unknown) => Promise<unknown>;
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
  adaptDb: (db) => Object.defineProperty(db, '$extends', { value: refuse }),
};

function refuse(): never {
  throw misuse(
    'A client from db.$extends() would be outside every transaction. Extend the PrismaClient, ' +
      'and give the result to prismaTransactions.',
  );
}

/** Prisma's own, because it prepares raw statements, and MySQL cannot prepare a SAVEPOINT. */
async function savepoint(handle: object, run: Run, session: Session): Promise<unknown> {
  const tx = Object.getPrototypeOf(handle) as Partial<Handle>;
  if (!tx.$transaction)
    throw misuse('This version of Prisma has no nested transactions, which a savepoint needs.');
  return await session.ownSavepoint(() =>
    tx.$transaction!((inner) => session.within(createHandle(inner, session), run)),
  );
}

/** Its `$transaction` is a savepoint, also with an array. */
function createHandle(tx: Handle, session: Session): object {
  const $transaction = (work: Run | unknown[], options?: IsolationOptions): Promise<unknown> =>
    session.nest(handle, Array.isArray(work) ? () => inOrder(work) : work, options?.isolationLevel);
  // What is set on `tx` would be set on the client.
  const handle: object = Object.create(tx, { $transaction: { value: $transaction } });
  return handle;
}

async function inOrder(operations: unknown[]): Promise<unknown[]> {
  const results = [];
  for (const operation of operations) results.push(await operation);
  return results;
}

function send({ model, args, query }: Operation, session: Session): Promise<unknown> {
  return session.send(model ? '' : textOf(args), () => query(args));
}

/** The text of a raw query, which is the first of its arguments or a template. */
function textOf(args: unknown): string {
  const text: unknown = Array.isArray(args) ? args[0] : Object(args).sql;
  return typeof text === 'string' ? text : '';
}
