import { guardOf, type ScopeGuard } from '../../../hooks/transactions/driver';
import { hasCode, IN_FAILED_TRANSACTION } from '../../../hooks/transactions/database-errors';
import { endedError, lostError } from '../../../hooks/transactions/scope';
import type { HookError } from '../../../src/util/errors';
import type { Dialect } from '../sql/dialect';
import * as mysql from '../sql/mysql';
import { abortedError, anyControl, controlError, firstControl } from '../sql/statements';

export type Run = (tx: object) => Promise<unknown>;

const sessions = new WeakMap<object, Session>();

export function sessionOf(tx: object): Session {
  const session = sessions.get(tx);
  if (!session) throw endedError('A savepoint');
  return session;
}

/** One transaction of a library. A driver passes each statement of its handle through `send`. */
export class Session {
  private readonly guard: ScopeGuard | undefined;
  /** While `'closing'`, the library sends its COMMIT or ROLLBACK. */
  private state: 'open' | 'closing' | 'closed' = 'open';
  private queue: Promise<unknown> = Promise.resolve();
  private failure: HookError | undefined;
  private savepoints = 0;
  private execute!: (text: string) => unknown;
  /** The statement of our own that is on its way, perhaps through the handle. */
  private own: string | undefined;
  private readonly effectOf: (text: string) => mysql.Effect | undefined;
  /** Whether a statement has been sent whose error nobody shows to `send`, such as a stream. */
  private hasUnwatched = false;
  /** Whether the library has sent its COMMIT, where the driver can tell. */
  hasSentCommit = false;
  /** Whether the database has answered the COMMIT, where the driver can tell. */
  hasCommitted = false;

  constructor(
    private readonly run: Run,
    dialect: Dialect,
  ) {
    this.guard = guardOf(run);
    const controlOf = dialect === 'postgres' ? anyControl : firstControl;
    this.effectOf = dialect === 'mysql' ? mysql.effectOf : (text) => controlOf(text) && 'control';
  }

  /** Runs the work with the handle `tx`. `execute` sends a statement on the same connection. */
  async work(tx: object, execute: (text: string) => unknown): Promise<unknown> {
    this.execute = execute;
    try {
      return await this.within(tx, this.run);
    } finally {
      this.state = 'closing';
      await this.queue;
    }
  }

  /** Settles only when the statements that `run` has left waiting have been answered. */
  within(tx: object, run: Run): Promise<unknown> {
    sessions.set(tx, this);
    return run(tx).finally(() => this.queue);
  }

  close(): void {
    this.state = 'closed';
  }

  /** Throws if the running code may no longer use the transaction. */
  check(): void {
    if (this.state !== 'open') throw endedError('A query');
    this.guard?.check('A query', true);
    if (this.failure) throw this.failure;
  }

  async send<Result>(text: string, statement: () => Result): Promise<Awaited<Result>> {
    const effect = this.effectOf(text);
    if (text === this.own || (effect === 'control' && this.state === 'closing'))
      return await statement();
    this.check();
    if (effect === 'control') throw this.refuseControl();
    if (effect === 'implicit') throw mysql.implicitCommitError();
    return await this.inTurn(async () => {
      await this.checkUnwatched();
      try {
        return await statement();
      } catch (error) {
        if (hasCode(error, ...mysql.MAY_UNDO_ALL) && (await this.probe())) this.lose(error);
        throw error;
      } finally {
        if (effect === 'hidden' && !this.failure) await this.checkHidden();
      }
    });
  }

  /** Call it in place of `send` for a statement whose rows are streamed. */
  beforeStream(): void {
    this.check();
    this.hasUnwatched = true;
  }

  /** For a library that runs the application's hooks around its COMMIT: call it for each statement. */
  async watchCommit<Result>(text: string, statement: () => Result): Promise<Awaited<Result>> {
    if (this.state !== 'closing' || text === this.own) return await statement();
    if (firstControl(text) !== 'commit') {
      this.hasUnwatched = true;
      return await statement();
    }
    if (this.hasUnwatched) await this.verify();
    this.hasSentCommit = true;
    const result = await statement();
    this.hasCommitted = true;
    return result;
  }

  /** The code that asked may count on a rollback, so nothing of the transaction is saved. */
  refuseControl(): Error {
    const error = controlError();
    this.lose(error);
    return error;
  }

  /** The library's own transaction on the handle `tx`. A savepoint can apply no `options`. */
  async nest(tx: object, work: (tx: never) => unknown, options?: unknown): Promise<unknown> {
    if (this.state !== 'open') throw endedError('A savepoint');
    if (options) throw this.refuseControl();
    const run = async (inner: unknown): Promise<unknown> => await work(inner as never);
    return await (this.guard?.nest(run) ?? this.savepoint(tx, run));
  }

  /** Opens a savepoint, and gives the function that ends it. */
  async openSavepoint(): Promise<(keep: boolean) => Promise<void>> {
    const name = `SAVEPOINT hookscope_${++this.savepoints}`;
    await this.inTurn(() => this.sendOwn(name));
    return (keep) =>
      this.inTurn(async () => {
        try {
          if (!keep) await this.sendOwn(`ROLLBACK TO ${name}`);
          await this.sendOwn(`RELEASE ${name}`);
        } catch (error) {
          if (!keep) this.lose(error);
          throw error;
        }
      });
  }

  async savepoint(tx: object, run: Run): Promise<unknown> {
    const end = await this.openSavepoint();
    try {
      const result = await run(tx);
      await end(true);
      return result;
    } catch (error) {
      if (!this.failure) await end(false);
      throw error;
    }
  }

  /** A savepoint that the library itself must open. It does not say whether its rollback worked. */
  async ownSavepoint(open: () => Promise<unknown>): Promise<unknown> {
    await this.queue;
    try {
      return await open();
    } catch (error) {
      await this.verify();
      throw error;
    }
  }

  /** PostgreSQL answers a COMMIT after a failed statement without an error, but not a SELECT. */
  verify(): Promise<void> {
    return this.inTurn(async () => {
      await this.checkUnwatched();
      await this.sendOwn('SELECT 1 AS hookscope').catch((error: unknown) => {
        throw hasCode(error, IN_FAILED_TRANSACTION) ? abortedError(error) : this.lose(error);
      });
    });
  }

  /** One at a time: a statement that waited in the library's queue would run after a deadlock. */
  private inTurn<Result>(step: () => Promise<Result>): Promise<Result> {
    const turn = this.queue.then(() => {
      if (this.state === 'closed') throw endedError('A query');
      if (this.failure) throw this.failure;
      return step();
    });
    this.queue = turn.catch(() => {});
    return turn;
  }

  private async sendOwn(text: string): Promise<void> {
    try {
      await this.execute((this.own = text));
    } finally {
      this.own = undefined;
    }
  }

  /** Gives an error if the transaction is gone: outside one, MySQL forgets a savepoint at once. */
  private probe(): Promise<unknown> {
    return this.sendOwn('SAVEPOINT hookscope')
      .then(() => this.sendOwn('RELEASE SAVEPOINT hookscope'))
      .catch((error: unknown) => error);
  }

  private async checkUnwatched(): Promise<void> {
    const error = this.hasUnwatched && this.effectOf === mysql.effectOf && (await this.probe());
    if (error) throw this.lose(error);
  }

  private async checkHidden(): Promise<void> {
    // Not any error: through Prisma, MySQL takes no SAVEPOINT at all.
    if (!hasCode(await this.probe(), mysql.NO_SUCH_SAVEPOINT)) return;
    this.failure = mysql.hiddenEndError();
    this.guard?.doubt(this.failure);
    throw this.failure;
  }

  lose(cause: unknown): Error {
    this.guard?.lose(cause);
    return (this.failure ??= lostError(cause));
  }
}
