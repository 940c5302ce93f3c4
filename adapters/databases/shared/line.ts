import type { EventEmitter } from 'node:events';
import {
  hasCode,
  IN_FAILED_TRANSACTION,
  MYSQL_DEADLOCK,
} from '../../../hooks/transactions/database-errors';
import type { ScopeGuard } from '../../../hooks/transactions/driver';
import { endedError, lostError } from '../../../hooks/transactions/scope';
import { runEagerly } from '../../../src/util/promises';
import type { Dialect } from '../sql/dialect';
import { abortedError, hiddenEndError } from './errors';

/** MySQL's errors that may undo it all: a changed row, a lock timeout, too many locks, a deadlock. */
const MAY_UNDO_ALL = ['1020', '1205', '1206', MYSQL_DEADLOCK];
const NO_SUCH_SAVEPOINT = '1305';

/** The statements that are on their way on one connection, and whether its transaction still lives. */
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
  protected pending = 0;
  /** Settles when the statements so far have been answered. Never rejects. */
  protected answered: Promise<unknown> | undefined;
  private connection: EventEmitter | undefined;

  constructor(
    readonly dialect: Dialect,
    protected readonly guard: ScopeGuard | undefined,
  ) {}

  /** A pg.Pool does not listen while a client is out, and an unheard error ends the process. */
  listenTo(connection: Partial<EventEmitter> | undefined): void {
    this.connection ??= connection?.on?.('error', this.onFailure) as EventEmitter | undefined;
  }

  close(): void {
    this.state = 'closed';
    this.connection?.off('error', this.onFailure);
  }

  /** The database has undone the whole transaction. */
  lose(cause: unknown): Error {
    this.guard?.lose(cause);
    return (this.failure ??= lostError(cause));
  }

  /** Sends a statement at once, and notes how it goes. */
  track<Result>(statement: () => Result): Promise<Awaited<Result>> {
    const answer = runEagerly(statement);
    const settled = answer.then(this.onAnswer, this.onError);
    this.answered = this.pending++ > 0 ? this.answered!.then(() => settled) : settled;
    return answer;
  }

  /** PostgreSQL answers a COMMIT after a failed statement without an error, but not a SELECT. */
  async verify(always: boolean): Promise<void> {
    await this.inTurn(async () => {
      if (!always && !this.isSuspect) return;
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
    return this.track(this.pending > 0 ? () => this.answered!.then(start) : start);
  }

  /** One at a time: a statement that waited in the library's queue would run after a deadlock. */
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

  private readonly onAnswer = (): void => {
    this.pending--;
  };

  private readonly onError = (error: unknown): void => {
    this.pending--;
    this.guard?.noteError?.(error);
    this.onFailure();
  };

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
