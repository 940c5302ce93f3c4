import type { Kysely } from 'kysely';
import type { TransactionDriver } from '../../hooks/transactions/driver';
import { createHandle, QUERY_ID, sendText } from './kysely-handle';
import { anAccessMode, createDriver, isolation, type Library } from './shared/library';
import { dialectWriting } from './sql/dialect';

// Not the shared type, which an application's own declarations could not name.
type Level = 'read uncommitted' | 'read committed' | 'repeatable read' | 'serializable';

type KyselyOptions = {
  isolationLevel?: Level | undefined;
  accessMode?: 'read only' | 'read write' | undefined;
};

type Db = Kysely<unknown>;

/**
 * The whole set-up of `createTransactionHook` for Kysely.
 *
 * @example
 * const { db, withTransaction } = createTransactionHook(kyselyTransactions(kysely));
 */
export function kyselyTransactions<Database>(
  db: Kysely<Database> | (() => Kysely<Database>),
): TransactionDriver<Kysely<Database>, Kysely<Database>, KyselyOptions> {
  return createDriver(library, db);
}

const SAMPLE = {
  kind: 'RawNode',
  sqlFragments: ['', ' ', ''],
  parameters: [
    { kind: 'IdentifierNode', name: 'a' },
    { kind: 'ValueNode', value: 1 },
  ],
} as const;

const library: Library<Db, KyselyOptions> = {
  name: 'kyselyTransactions',
  expected: 'a Kysely instance',
  hasBuilders: true,
  isClient: (db) => typeof db.selectFrom === 'function' && db.isTransaction === false,
  dialect: (db) => dialectWriting(db.getExecutor().compileQuery(SAMPLE, QUERY_ID).sql),
  // SQLite is always serializable, and has no read-only transactions.
  rules: (db) =>
    library.dialect(db) === 'sqlite' ? isolation : { ...isolation, accessMode: anAccessMode },
  begin(db, session, { isolationLevel, accessMode }) {
    let builder = db.transaction();
    if (isolationLevel) builder = builder.setIsolationLevel(isolationLevel);
    if (accessMode) builder = builder.setAccessMode(accessMode);
    return builder.execute((trx) =>
      session.work(createHandle(db, trx, session), (text) => sendText(trx, text)),
    );
  },
};
