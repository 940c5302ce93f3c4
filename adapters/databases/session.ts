import { guardOf, type ScopeGuard } from '../../hooks/transactions/driver';
import { endedError, lostError } from '../../hooks/transactions/scope';
import {
  abortedError,
  controlError,
  firstControl,
  hasCode,
  IN_FAILED_TRANSACTION,
  MAY_UNDO_ALL,
} from './statements';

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
  private failure: Error | undefined;
  private savepoints = 0;
  private execute!: (text: string) => unknown;
  /** The statement of our own that is on its way, perhaps through the handle. */
  private own: string | undefined;

  constructor(private readonly run: Run) {
    this.guard = guardOf(run);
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

  idle(): Promise<unknown> {
    return this.queue;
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
    const control = firstControl(text);
    if (text === this.own || (control && this.state === 'closing')) return await statement();
    this.check();
    if (control) throw this.refuseControl();
    return await this.inTurn(async () => {
      try {
        return await statement();
      } catch (error) {
        if (hasCode(error, ...MAY_UNDO_ALL) && !(await this.isAlive())) this.lose(error);
        throw error;
      }
    });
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

  /** PostgreSQL answers a COMMIT after a failed statement without an error, but not a SELECT. */
  verify(): Promise<void> {
    return this.inTurn(() =>
      this.sendOwn('SELECT 1 AS hookscope').catch((error: unknown) => {
        throw hasCode(error, IN_FAILED_TRANSACTION) ? abortedError(error) : this.lose(error);
      }),
    );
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

  /** Outside a transaction, MySQL forgets a savepoint at once. */
  private isAlive(): Promise<boolean> {
    return this.sendOwn('SAVEPOINT hookscope')
      .then(() => this.sendOwn('RELEASE SAVEPOINT hookscope'))
      .then(
        () => true,
        () => false,
      );
  }

  private lose(cause: unknown): Error {
    this.guard?.lose(cause);
    return (this.failure ??= lostError(cause));
  }
}
