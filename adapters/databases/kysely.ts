import type { CompiledQuery, DatabaseConnection, Driver, Kysely, KyselyConfig } from 'kysely';
import type { TransactionDriver } from '../../hooks/transactions/driver';
import {
  anAccessMode,
  createDriver,
  isolation,
  type IsolationOptions,
  type Library,
} from './shared/library';
import { dialectWriting } from './sql/dialect';
import type { Session } from './shared/session';

interface KyselyOptions extends IsolationOptions {
  accessMode?: 'read only' | 'read write' | undefined;
}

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

const QUERY_ID = { queryId: 'hookscope' };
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
      session.work(createHandle(trx, session), (sql) =>
        trx.withoutPlugins().executeQuery({
          sql,
          parameters: [],
          query: { kind: 'RawNode', sqlFragments: [sql], parameters: [] },
          queryId: QUERY_ID,
        }),
      ),
    );
  },
};

/** A plugin sees no error, so the handle is a Kysely of its own whose dialect leads to `trx`. */
function createHandle(trx: Db, session: Session): Db {
  // Internal: `getExecutor`, and that the class of a transaction extends Kysely.
  const executor = trx.getExecutor();
  const Base = Object.getPrototypeOf(trx.constructor) as new (config: KyselyConfig) => Db;
  const handle = new Base({
    plugins: [...executor.plugins],
    dialect: {
      createAdapter: () => executor.adapter,
      createQueryCompiler: () => executor,
      createIntrospector: () => trx.introspection,
      createDriver: () => driverOf(trx, session),
    },
  });
  const builder = (option?: string): object => ({
    setIsolationLevel: builder,
    setAccessMode: builder,
    execute: (work: () => unknown) => session.nest(handle, work, option),
  });
  return Object.defineProperties(handle, {
    isTransaction: { value: true },
    transaction: { value: () => builder() },
  });
}

/** A transaction that reaches it, as that of `startTransaction()` does, is a savepoint. */
function driverOf(trx: Db, session: Session): Driver {
  const executor = trx.withoutPlugins().getExecutor();
  const ends = new WeakMap<DatabaseConnection, (keep: boolean) => Promise<unknown>>();
  const nothing = async (): Promise<void> => {};
  return {
    init: nothing,
    destroy: nothing,
    releaseConnection: nothing,
    acquireConnection: async () => ({
      executeQuery: <Row>(query: CompiledQuery) =>
        session.send(query.sql, () => executor.executeQuery<Row>(query)),
      streamQuery<Row>(query: CompiledQuery, size = 100) {
        session.beforeStream();
        return executor.stream<Row>(query, size);
      },
    }),
    async beginTransaction(connection, { isolationLevel, accessMode }) {
      session.check();
      if (isolationLevel ?? accessMode) throw session.refuseControl();
      ends.set(connection, await session.openSavepoint());
    },
    commitTransaction: (connection) => ends.get(connection)!(true).then(nothing),
    rollbackTransaction: (connection) => ends.get(connection)!(false).then(nothing),
  };
}
