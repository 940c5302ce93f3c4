import { guardOf } from '../../../hooks/transactions/driver';
import { endedError } from '../../../hooks/transactions/scope';
import { wrapMethod } from '../../../src/util/methods';
import { runEagerly } from '../../../src/util/promises';
import type { Dialect } from '../sql/dialect';
import { effectOf, isControl } from '../sql/effects';
import { controlError, implicitCommitError } from './errors';
import { Line } from './line';
import { createMark } from './marks';

export type Run = (tx: object) => Promise<unknown>;

/** The steps around a savepoint. */
export type Bracket = Record<'begin' | 'commit' | 'rollback', () => Promise<unknown>>;

// Hooks with a `key` share their transactions with the drivers of other copies.
const sessions = createMark<Session>('session');

export function sessionOf(tx: object): Session {
  const session = sessions.get(tx);
  if (!session) throw endedError('A savepoint');
  return session;
}

/** One transaction of a library. A driver passes each statement of its handle through `send`. */
export class Session extends Line {
  /** How far the library's COMMIT has come, where that passes through `send`. */
  commit: 'sent' | 'answered' | undefined;
  private savepoints = 0;

  constructor(
    readonly run: Run,
    dialect: Dialect,
  ) {
    super(dialect, guardOf(run));
  }

  /** Runs the work with the handle `tx`. `execute` sends a statement on the same connection. */
  async work(tx: object, execute: (text: string) => unknown, run = this.run): Promise<unknown> {
    this.execute = execute;
    sessions.set(tx, this);
    this.noteAlive();
    try {
      return await run(tx);
    } finally {
      const answered = this.answered();
      if (answered) await answered;
      this.state = 'closing';
    }
  }

  /** Settles only when the statements that `run` has left waiting have been answered. */
  within(tx: object, run: Run): Promise<unknown> {
    sessions.set(tx, this);
    return run(tx).finally(() => this.answered());
  }

  /** Throws if the running code may no longer use the transaction. */
  check(): void {
    if (this.state !== 'open') throw endedError('A query');
    this.guard?.check('A query', true);
    if (this.failure) throw this.failure;
  }

  send<Result>(text: string, statement: () => Result): Promise<Awaited<Result>> {
    if (text === this.own) return runEagerly(statement);
    const effect = effectOf(text, this.dialect);
    if (this.state === 'closing' && isControl(effect))
      return effect === 'commit' ? this.sendCommit(statement) : runEagerly(statement);
    try {
      this.check();
      if (isControl(effect)) throw this.refuseControl();
      if (effect === 'implicit') throw implicitCommitError();
    } catch (error) {
      return Promise.reject(error);
    }
    // PostgreSQL itself refuses what follows a failure, so the library is free to batch and pipeline.
    if (this.dialect === 'postgres') return this.track(statement);
    return this.sendInTurn(statement, effect === 'hidden');
  }

  /** Call it in place of `send` for a statement whose error will not be seen, such as a stream. */
  beforeUnwatched(): void {
    this.check();
    this.hasUnwatched = true;
  }

  /** For a sender whose async method `stream` starts one. */
  watchStream(sender: object): void {
    wrapMethod(sender, 'stream', async (_, call) => {
      this.beforeUnwatched();
      return await call();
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
    // Compat 47c21bb: its `run` has no guard.
    return await (this.guard?.nest(run) ?? this.savepoint(tx, run));
  }

  /** The steps of a new savepoint. `send` takes the statements of one step. */
  bracket(send = (texts: string[]) => this.sendAll(texts)): Bracket {
    const name = `SAVEPOINT hookscope_${++this.savepoints}`;
    return {
      begin: () => send([name]),
      commit: () => send([`RELEASE ${name}`]),
      rollback: () => send([`ROLLBACK TO ${name}`, `RELEASE ${name}`]),
    };
  }

  /** Opens a savepoint, and gives the function that ends it. */
  async openSavepoint(bracket = this.bracket()): Promise<(keep: boolean) => Promise<unknown>> {
    await this.inTurn(bracket.begin);
    const rollBack = (): Promise<unknown> =>
      bracket.rollback().catch((error: unknown) => Promise.reject(this.lose(error)));
    return (keep) => this.inTurn(keep ? bracket.commit : rollBack);
  }

  async savepoint(tx: object, run: Run, bracket?: Bracket): Promise<unknown> {
    const end = await this.openSavepoint(bracket);
    try {
      const result = await this.within(tx, run);
      await end(true);
      return result;
    } catch (error) {
      if (!this.failure) await end(false);
      throw error;
    }
  }

  /** A savepoint that the library itself must open. It does not say whether its rollback worked. */
  async ownSavepoint(open: () => Promise<unknown>): Promise<unknown> {
    await this.answered();
    try {
      return await open();
    } catch (error) {
      await this.verify(true);
      throw error;
    }
  }

  private sendCommit<Result>(statement: () => Result): Promise<Awaited<Result>> {
    this.commit = 'sent';
    return runEagerly(statement).then((result) => {
      this.commit = 'answered';
      return result;
    });
  }

  private async sendAll(texts: string[]): Promise<unknown> {
    for (const text of texts) await this.sendOwn(text);
    return undefined;
  }
}
