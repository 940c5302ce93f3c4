import type { PoolClient } from 'pg';
import type { ScopeGuard } from '../../hooks/transactions/driver';
import { endedError } from '../../hooks/transactions/scope';
import { bindHookContext } from '../../src/binding/bind';
import { isThenable } from '../../src/util/checks';
import { anyControl, controlError, type Control } from './sql/statements';

export interface Connection {
  readonly client: PoolClient;
  savepoints: number;
  /** The handle of the transaction itself. */
  outermost?: object;
  /** Why the connection cannot be used again. */
  failure?: Error;
}

/** The statements around a transaction or a savepoint. */
export type Bracket = Record<Exclude<Control, 'other'>, string>;

type Callback = (error: unknown, result?: unknown) => void;

/** What pg takes in place of a text: a config, a pg-cursor or a pg-query-stream. */
interface Query {
  text?: string;
  callback?: Callback;
  submit?(connection: unknown): unknown;
  readonly cursor?: Query;
  readonly state?: string;
  read?(rows: number, callback?: Callback): unknown;
  close?(callback: () => void): void;
  readonly readableFlowing?: boolean | null;
  destroy?(): void;
}

export function savepointOn(connection: Connection): Bracket {
  const name = `SAVEPOINT hookscope_${++connection.savepoints}`;
  return {
    begin: name,
    commit: `RELEASE ${name}`,
    rollback: `ROLLBACK TO ${name}; RELEASE ${name}`,
  };
}

/** Stands in for the client, so that a handle that was kept cannot reach it once it is the pool's. */
export class PgHandle {
  /** Whether a query has been seen to fail. */
  hasFailed = false;
  private outcome: { succeeded: boolean } | undefined;
  /** The cursors and streams that have had the connection. */
  private readonly readers = new Set<Query>();
  /** The savepoint that stands for a BEGIN of the user's. */
  private inner: Bracket | undefined;

  constructor(
    readonly connection: Connection,
    private readonly guard: ScopeGuard | undefined,
  ) {}

  query(given: unknown[]): unknown {
    const args = given.map((arg) => (isFunction(arg) ? bindHookContext(arg) : arg));
    const query = Object(args[0]) as Query;
    const own = isFunction(query.callback) ? bindHookContext(query.callback) : undefined;
    const callback = args.find(isFunction) ?? own;
    let answer: Promise<unknown>;
    try {
      this.check();
      const text = typeof args[0] === 'string' ? args[0] : (query.cursor ?? query).text;
      const control = anyControl(String(text));
      if (!control) return this.forward(args, query, own);
      if (query.submit) throw this.refuse();
      answer = this.asSavepoint(control);
    } catch (error) {
      // A cursor or a query stream is returned to its caller, who would not look for a promise.
      if (query.submit && !callback) throw error;
      answer = Promise.reject(error);
    }
    if (!callback) return answer;
    answer.then(
      (result) => process.nextTick(callback, null, result),
      (error: unknown) => process.nextTick(callback, error),
    );
    return undefined;
  }

  /** Refuses later queries, and closes the cursors behind which a COMMIT would wait for good. */
  end(succeeded: boolean): void {
    this.outcome = { succeeded };
    for (const reader of this.readers) close(reader, succeeded);
  }

  private check(): void {
    if (this.outcome) throw endedError('A query');
    if (this.connection.failure) throw this.connection.failure;
    this.guard?.check('A query');
  }

  private forward(args: unknown[], query: Query, callback: Callback | undefined): unknown {
    const { submit } = query;
    if (callback && submit) query.callback = callback;
    else if (callback)
      args[0] = Object.create(query, { callback: { value: callback, writable: true } });
    if (submit && (query.close ?? query.destroy)) {
      // It can be closed only once it has the connection, which may be after the end.
      query.submit = (connection) => {
        const result = submit.call(query, connection);
        this.readers.add(query);
        if (this.outcome) close(query, this.outcome.succeeded);
        return result;
      };
    }
    const { client } = this.connection;
    const result: unknown = Reflect.apply(client.query, client, args);
    if (submit || !isThenable(result)) return result;
    return result.then(undefined, (error: unknown) => {
      this.hasFailed = true;
      throw error;
    });
  }

  /** Code that brings its own BEGIN and COMMIT, as Drizzle does, gets a savepoint. */
  private asSavepoint(control: Control): Promise<unknown> {
    // Of two that overlap, nothing tells whose COMMIT is whose.
    if (control === 'other' || (control === 'begin') === (this.inner !== undefined))
      throw this.refuse();
    const bracket = this.inner ?? savepointOn(this.connection);
    this.inner = control === 'begin' ? bracket : undefined;
    return this.connection.client.query(bracket[control]).then(
      (result) => [result].flat()[0],
      (error: unknown) => {
        // A ROLLBACK follows a COMMIT that has failed.
        this.inner = control === 'commit' ? bracket : undefined;
        throw error;
      },
    );
  }

  /** The code that asked may count on a rollback, so nothing of the transaction is saved. */
  private refuse(): Error {
    const error = controlError();
    this.guard?.lose(error);
    return error;
  }
}

function isFunction(value: unknown): value is Callback {
  return typeof value === 'function';
}

function close(reader: Query, succeeded: boolean): void {
  // A stream that is being read ends by itself.
  if (reader.destroy)
    return succeeded && reader.readableFlowing !== null ? undefined : reader.destroy();
  if (reader.state === 'done' || reader.state === 'error') return;
  reader.close?.(() => {});
  // A closed cursor would give no rows, as if it had been read to its end.
  reader.read = (_, callback) =>
    callback
      ? process.nextTick(callback, endedError('A cursor'))
      : Promise.reject(endedError('A cursor'));
  reader.close = async (callback) => callback?.();
}
