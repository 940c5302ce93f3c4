import type { EventEmitter } from 'node:events';
import {
  hasCode,
  IN_FAILED_TRANSACTION,
  MYSQL_DEADLOCK,
} from '../../../hooks/transactions/database-errors';
import type { ScopeGuard } from '../../../hooks/transactions/driver';
import { endedError, lostError } from '../../../hooks/transactions/scope';
import { runEagerly } from '../../../src/util/promises';
import { setImmediate } from '../../../src/util/timers';
import type { Dialect } from '../sql/dialect';
import { abortedError, hiddenEndError } from './errors';
import { Turns } from './turns';

/** MySQL's errors that may undo it all: a changed row, a lock timeout, too many locks, a deadlock. */
const MAY_UNDO_ALL = ['1020', '1205', '1206', MYSQL_DEADLOCK];
const NO_SUCH_SAVEPOINT = '1305';

/** A connection of any library. That of a pg.Client has another, which tells of each failed statement. */
export type Connection = Partial<EventEmitter> & { readonly connection?: Partial<EventEmitter> };

/** Knows, from the answers on one connection, whether its transaction still lives. */
export class Line {
  /** While `'closing'`, the library sends its COMMIT or ROLLBACK. */
  state: 'open' | 'closing' | 'closed' = 'open';
  /** Why nothing more can be sent. */
  failure: Error | undefined;
  /** Whether something has failed since the last statement of our own. */
  isSuspect = false;
  /** Whether a statement has been sent whose error nobody shows us, such as a stream. */
  hasUnwatched = false;
  protected execute!: (text: string) => unknown;
  /** The statement of our own that is on its way, perhaps through the handle. */
  protected own: string | undefined;
  private readonly turns = new Turns();
  private connection: Connection | undefined;
  /** Whether the last answer has come in this turn of the event loop. */
  private isFresh = false;

  constructor(
    readonly dialect: Dialect,
    protected readonly guard: ScopeGuard | undefined,
  ) {}

  /** Hears of all that fails on it. A pg.Pool does not listen, and an unheard error ends the process. */
  listenTo(connection: Connection | undefined): void {
    if (!connection?.on) return;
    this.connection = connection;
    connection.on('error', this.onFailure);
    connection.connection?.on?.('errorMessage', this.onFailure);
  }

  close(): void {
    this.state = 'closed';
    this.connection?.off!('error', this.onFailure);
    this.connection?.connection?.off?.('errorMessage', this.onFailure);
  }

  /** The database has undone the whole transaction. */
  lose(cause: unknown): Error {
    this.guard?.lose(cause);
    return (this.failure ??= lostError(cause));
  }

  /** Sends a statement at once, and notes how it goes. */
  track<Result>(statement: () => Result): Promise<Awaited<Result>> {
    this.turns.take();
    return runEagerly(statement).then(this.onAnswer, this.onError);
  }

  /** Notes the error of a statement that was not sent through `track`. */
  noteUnwatched(error: unknown): void {
    this.hasUnwatched = true;
    this.guard?.noteError?.(error);
  }

  /** PostgreSQL answers a COMMIT after a failed statement without an error, but not a SELECT. */
  verify(always: boolean): Promise<void> | undefined {
    if (!always && this.turns.isIdle && this.isSound()) return undefined;
    return this.inTurn(async () => {
      if (!always && this.isSound()) return;
      await this.checkUnwatched();
      await this.sendOwn('SELECT 1 AS hookscope').catch((error: unknown) => {
        if (hasCode(error, IN_FAILED_TRANSACTION)) throw abortedError(error);
        throw this.failure ?? this.lose(error);
      });
    });
  }

  /** Sends a statement of our own in its turn, and gives its rows. */
  async query(text: string): Promise<Record<string, unknown>[]> {
    const answer = await this.inTurn(() => this.sendOwn(text));
    // As `{ rows }`, as they are, or as Sequelize's `[rows, result]`.
    const rows = Object(answer).rows ?? answer;
    return Array.isArray(rows[0]) ? rows[0] : rows;
  }

  /** Takes a step when the statements before it have been answered. */
  protected inTurn<Result>(step: () => Promise<Result>): Promise<Result> {
    const start = (): Promise<Result> => {
      if (this.state === 'closed') throw endedError('A query');
      if (this.failure) throw this.failure;
      return step();
    };
    if (this.turns.isIdle) return this.track(start);
    return this.turns.wait().then(start).then(this.onAnswer, this.onError);
  }

  /** Resolves when the statements so far have been answered. */
  protected answered(): Promise<void> | undefined {
    if (this.turns.isIdle) return undefined;
    return this.turns.wait().then(this.onAnswer);
  }

  /** A connection that cannot be listened to may break unseen, but not before the next turn. */
  protected noteAlive(): void {
    if (this.connection || this.isFresh) return;
    this.isFresh = true;
    setImmediate(() => (this.isFresh = false));
  }

  /** One at a time: on MySQL, a statement in the library's queue would run after a deadlock. */
  protected sendInTurn<Result>(
    statement: () => Result,
    isHidden: boolean,
  ): Promise<Awaited<Result>> {
    return this.inTurn(async (): Promise<Awaited<Result>> => {
      if (this.hasUnwatched) await this.checkUnwatched();
      try {
        return await statement();
      } catch (error) {
        if (hasCode(error, ...MAY_UNDO_ALL) && (await this.probe())) this.lose(error);
        throw error;
      } finally {
        if (isHidden && !this.failure) await this.checkHidden();
      }
    });
  }

  protected async sendOwn(text: string): Promise<unknown> {
    this.isSuspect = false;
    this.own = text;
    try {
      return await this.execute(text);
    } finally {
      this.own = undefined;
    }
  }

  private readonly onFailure = (): void => {
    this.isSuspect = true;
  };

  private readonly onAnswer = <Result>(result: Result): Result => {
    this.noteAlive();
    this.turns.pass();
    return result;
  };

  private readonly onError = (error: unknown): never => {
    this.guard?.noteError?.(error);
    this.onFailure();
    this.turns.pass();
    throw error;
  };

  /** Whether nothing has failed, and nothing could have failed unseen. */
  private isSound(): boolean {
    if (this.isSuspect || this.hasUnwatched || this.failure) return false;
    return this.connection !== undefined || this.isFresh;
  }

  /** Gives an error if the transaction is gone: outside one, MySQL forgets a savepoint at once. */
  private probe(): Promise<unknown> {
    return this.sendOwn('SAVEPOINT hookscope')
      .then(() => this.sendOwn('RELEASE SAVEPOINT hookscope'))
      .then(
        () => undefined,
        (error: unknown) => error,
      );
  }

  private async checkUnwatched(): Promise<void> {
    const error = this.hasUnwatched && this.dialect === 'mysql' && (await this.probe());
    if (error) throw this.lose(error);
  }

  private async checkHidden(): Promise<void> {
    // Not any error: through Prisma, MySQL takes no SAVEPOINT at all.
    if (!hasCode(await this.probe(), NO_SUCH_SAVEPOINT)) return;
    const error = (this.failure = hiddenEndError());
    this.guard?.doubt(error);
    throw error;
  }
}
