import type { PoolClient } from 'pg';
import { guardOf } from '../../hooks/transactions/driver';
import { endedError } from '../../hooks/transactions/scope';
import { bindHookContext } from '../../src/binding/bind';
import { wrapMethod } from '../../src/util/methods';
import { createMark } from './shared/marks';
import type { Bracket, Run, Session } from './shared/session';
import { effectOf, type Effect } from './sql/effects';

type Callback = (error: unknown, result?: unknown) => void;

/** What pg takes in place of a text: a config, a pg-cursor or a pg-query-stream. */
interface Query {
  text?: string;
  callback?: Callback;
  submit?(connection: unknown): unknown;
  readonly cursor?: Query;
  readonly state?: string;
  close?(callback: () => void): void;
  readonly readableFlowing?: boolean | null;
  destroy?(): void;
}

const handles = createMark<PgHandle>('pg.handle');

/** Stands in for the client in one scope, so that what was kept cannot reach it once it is the pool's. */
export class PgHandle {
  readonly tx = {
    query: (...args: unknown[]) => this.query(args),
    connect: (callback?: unknown) => this.connect(callback),
  };
  private hasSucceeded: boolean | undefined;
  /** The cursors and streams that have had the connection. */
  private readonly readers: Query[] = [];
  /** The savepoint that stands for a BEGIN of the user's. */
  private inner: Bracket | undefined;

  constructor(
    private readonly client: PoolClient,
    private readonly session: Session,
    private readonly work: Run,
  ) {
    handles.set(this.tx, this);
  }

  static of(tx: object): PgHandle {
    return handles.get(tx)!;
  }

  run(tx: object): Promise<unknown> {
    return this.work(tx).then(
      (result) => {
        this.end(true);
        return result;
      },
      (error: unknown) => {
        this.end(false);
        throw error;
      },
    );
  }

  savepoint(work: Run): Promise<unknown> {
    if (this.session.state !== 'open') throw endedError('A savepoint');
    const handle = new PgHandle(this.client, this.session, work);
    return this.session.savepoint(handle.tx, (tx) => handle.run(tx), this.bracket());
  }

  /** Refuses later queries, and closes the cursors behind which a COMMIT would wait for good. */
  end(hasSucceeded: boolean): void {
    this.hasSucceeded = hasSucceeded;
    for (const reader of this.readers) close(reader, hasSucceeded);
  }

  /** Code that takes `db` for a pool gets the transaction's connection, which is not its to release. */
  private connect(callback: unknown): unknown {
    const { escapeIdentifier, escapeLiteral } = this.client;
    const release = (): void => {};
    const lent = { query: this.tx.query, release, escapeIdentifier, escapeLiteral };
    if (!isFunction(callback)) return Promise.resolve(lent);
    return process.nextTick(callback, undefined, lent, release);
  }

  private query(args: unknown[]): unknown {
    const query = (typeof args[0] === 'string' ? { text: args[0] } : Object(args[0])) as Query;
    const callback = [...args, query.callback].find(isFunction);
    let answer: Promise<unknown>;
    try {
      if (this.hasSucceeded !== undefined) throw endedError('A query');
      guardOf(this.work)?.check('A query');
      if (this.session.failure) throw this.session.failure;
      const effect = effectOf(String((query.cursor ?? query).text), 'postgres');
      if (query.submit && effect) throw this.session.refuseControl();
      if (query.submit) return this.submit(query, args);
      if (query.callback)
        args[0] = Object.create(query, { callback: { value: undefined, writable: true } });
      const given = callback ? args.filter((arg) => !isFunction(arg)) : args;
      answer = effect ? this.asSavepoint(effect) : this.session.track(() => this.forward(given));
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

  private forward(args: unknown[]): unknown {
    return Reflect.apply(this.client.query, this.client, args);
  }

  private submit(query: Query, args: unknown[]): unknown {
    // Its failure is not seen. A COMMIT tells of that in its answer, but a savepoint must ask.
    this.session.isSuspect ||= this.work !== this.session.run;
    if (isFunction(query.callback)) query.callback = bindHookContext(query.callback);
    // It can be closed only once it has the connection, which may be after the end.
    if (query.close ?? query.destroy)
      wrapMethod(query, 'submit', (_, call) => {
        const result = call();
        this.readers.push(query);
        if (this.hasSucceeded !== undefined) close(query, this.hasSucceeded);
        return result;
      });
    return this.forward(args.map((arg) => (isFunction(arg) ? bindHookContext(arg) : arg)));
  }

  private bracket(): Bracket {
    return this.session.bracket(
      async (texts) => [await this.client.query(texts.join('; '))].flat()[0],
    );
  }

  /** Code that brings its own BEGIN and COMMIT, as Drizzle does, gets a savepoint. */
  private asSavepoint(effect: Effect): Promise<unknown> {
    // Of two that overlap, nothing tells whose COMMIT is whose.
    if (effect === 'control' || (effect === 'begin') === (this.inner !== undefined))
      throw this.session.refuseControl();
    const bracket = this.inner ?? this.bracket();
    this.inner = effect === 'begin' ? bracket : undefined;
    return this.session.track(bracket[effect as keyof Bracket]).catch((error: unknown) => {
      // A ROLLBACK follows a COMMIT that has failed.
      this.inner = effect === 'commit' ? bracket : undefined;
      throw error;
    });
  }
}

function isFunction(value: unknown): value is Callback {
  return typeof value === 'function';
}

function close(reader: Query, hasSucceeded: boolean): void {
  // A stream that is being read ends by itself.
  if (reader.destroy)
    return hasSucceeded && reader.readableFlowing !== null ? undefined : reader.destroy();
  if (reader.state === 'done' || reader.state === 'error') return;
  reader.close?.(() => {});
  // A closed cursor would give no rows, as if it had been read to its end.
  wrapMethod(reader, 'read', ([, callback]) =>
    isFunction(callback)
      ? process.nextTick(callback, endedError('A cursor'))
      : Promise.reject(endedError('A cursor')),
  );
  wrapMethod(reader, 'close', async ([callback]) => (callback as (() => void) | undefined)?.());
}
