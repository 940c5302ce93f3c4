import type { CompiledQuery, DatabaseConnection, Driver, Kysely, QueryResult } from 'kysely';
import type { Session } from './shared/session';

type Db = Kysely<unknown>;
type Executor = ReturnType<Db['getExecutor']>;

/** With what Kysely 0.29 adds, to cancel a statement. */
interface Connection extends DatabaseConnection {
  executeQuery<Row>(query: CompiledQuery, options?: Abortable): Promise<QueryResult<Row>>;
  collectSessionInfo?(): Promise<void>;
  cancelQuery?(provide: Executor['provideConnection']): Promise<void>;
  killSession?(provide: Executor['provideConnection']): Promise<void>;
}

interface Abortable {
  readonly signal?: AbortSignal;
}

export const QUERY_ID = { queryId: 'hookscope' };

export function sendText(trx: Db, sql: string): Promise<unknown> {
  const query = { kind: 'RawNode', sqlFragments: [sql], parameters: [] } as const;
  return trx.withoutPlugins().executeQuery({ sql, parameters: [], query, queryId: QUERY_ID });
}

/** A plugin sees no error, so the handle is a Kysely of its own whose connections lead to `trx`. */
export function createHandle(db: Db, trx: Db, session: Session): Db {
  // Internal: `getExecutor`, and that the class of a transaction extends Kysely.
  const Base = Object.getPrototypeOf(trx.constructor) as new (props: object) => Db;
  const handle = new Base({
    config: {},
    driver: createSavepoints(session),
    dialect: {
      createIntrospector() {
        session.beforeUnwatched();
        return trx.introspection;
      },
    },
    executor: db.getExecutor().withConnectionProvider({
      provideConnection: (use) => use(new Lease(db, trx, session)),
    }),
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

/** One use of the transaction's connection. */
class Lease implements Connection {
  /** The real connection, while a statement that can be aborted has it. */
  private held: Connection | undefined;
  private stopping: Promise<void> | undefined;

  constructor(
    private readonly db: Db,
    private readonly trx: Db,
    private readonly session: Session,
  ) {}

  executeQuery<Row>(query: CompiledQuery, options?: Abortable): Promise<QueryResult<Row>> {
    const execute = (connection: Connection): Promise<QueryResult<Row>> =>
      options?.signal ? this.hold(connection, query, options) : connection.executeQuery(query);
    return this.session.send(query.sql, () => this.trx.getExecutor().provideConnection(execute));
  }

  streamQuery<Row>(query: CompiledQuery, size = 100): AsyncIterableIterator<QueryResult<Row>> {
    this.session.beforeUnwatched();
    return this.trx.withoutPlugins().getExecutor().stream<Row>(query, size);
  }

  cancelQuery(): Promise<void> {
    return this.stop('cancelQuery');
  }

  killSession(): Promise<void> {
    return this.stop('killSession');
  }

  private async hold<Row>(
    connection: Connection,
    query: CompiledQuery,
    options: Abortable,
  ): Promise<QueryResult<Row>> {
    await connection.collectSessionInfo?.();
    options.signal!.throwIfAborted();
    this.held = connection;
    try {
      return await connection.executeQuery(query, options);
    } finally {
      this.held = undefined;
      // A request to cancel that is still on its way must not hit the next statement.
      await this.stopping?.catch(() => {});
    }
  }

  /** The order goes through another connection of the pool. */
  private async stop(how: 'cancelQuery' | 'killSession'): Promise<void> {
    const pool = this.db.getExecutor();
    await (this.stopping = this.held?.[how]?.((use) => pool.provideConnection(use)));
  }
}

/** A transaction that reaches this driver, as that of `startTransaction()` does, is a savepoint. */
function createSavepoints(session: Session): Partial<Driver> {
  const ends = new Map<DatabaseConnection, (keep: boolean) => Promise<unknown>>();
  async function end(connection: DatabaseConnection, keep: boolean): Promise<void> {
    await ends.get(connection)!(keep);
  }
  return {
    destroy: () => Promise.reject(session.refuseControl()),
    async beginTransaction(connection, { isolationLevel, accessMode }) {
      session.check();
      if (isolationLevel ?? accessMode) throw session.refuseControl();
      ends.set(connection, await session.openSavepoint());
    },
    commitTransaction: (connection) => end(connection, true),
    rollbackTransaction: (connection) => end(connection, false),
  };
}
