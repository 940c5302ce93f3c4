import { isWithin, newFrame, storage, type Frame } from '../../../src/shared/frames';
import { wrapMethod } from '../../../src/util/methods';
import { createMark } from '../shared/marks';
import type { Run, Session } from '../shared/session';
import { effectOf } from '../sql/effects';
import type { DataSource, QueryRunner } from './types';

const runners = createMark<Runner>('typeorm.runner');

/** One transaction, on TypeORM's own runner: subscribers keep their events by its identity. */
export class Runner {
  private readonly runner: QueryRunner;
  private readonly release: () => Promise<void>;
  /** The frames of the steps that TypeORM is taking, in which it calls subscribers. */
  private readonly steps = new Set<Frame>();

  constructor(
    private readonly source: DataSource,
    private readonly session: Session,
  ) {
    const runner = (this.runner = source.createQueryRunner());
    const { manager } = runner;
    this.release = runner.release.bind(runner);
    runners.set(manager, this);
    // Internal: a runner sends all its statements through its own `query` and `stream`.
    wrapMethod(runner, 'query', ([text], call) => this.send(text as string, call));
    session.watchStream(runner);
    wrapMethod(runner, 'release', () => Promise.reject(session.refuseControl()));
    wrapMethod(manager, 'transaction', ([first, second]) =>
      typeof first === 'function'
        ? session.nest(manager, first as Run)
        : session.nest(manager, second as Run, first),
    );
  }

  static of(manager: object): Runner {
    return runners.get(manager)!;
  }

  async transact(level: string | undefined): Promise<void> {
    const { runner, session } = this;
    try {
      await this.step(() => runner.startTransaction(level));
      session.listenTo(await runner.connect());
      await session.work(runner.manager, (text) => this.step(() => runner.query(text)));
      await this.step(() => runner.commitTransaction());
    } catch (error) {
      // A subscriber may have failed before the COMMIT.
      if (!session.commit) session.lose(error);
      // With a savepoint still counted, TypeORM would roll back that alone, and free the connection.
      Object.assign(runner, { transactionDepth: 1 });
      await this.step(() => runner.rollbackTransaction()).catch(() => {});
      throw error;
    } finally {
      await this.release();
    }
  }

  /** TypeORM's own, so that subscribers hear of it. */
  savepoint(run: Run): Promise<unknown> {
    const { runner, session } = this;
    return session.savepoint(runner.manager, run, {
      begin: () => {
        const { transactionDepth } = runner;
        return this.step(() => runner.startTransaction()).catch((error: unknown) => {
          // TypeORM may count a savepoint that has failed to open, or forget the transaction.
          Object.assign(runner, { transactionDepth, isTransactionActive: true });
          throw error;
        });
      },
      // A subscriber may have failed after the release, and a rollback would then undo too much.
      commit: () =>
        this.step(() => runner.commitTransaction()).catch((error: unknown) =>
          Promise.reject(session.lose(error)),
        ),
      rollback: () => this.step(() => runner.rollbackTransaction()),
    });
  }

  private send(text: string, statement: () => unknown): Promise<unknown> {
    if (this.isInStep()) return this.sendInStep(text, statement);
    const hasSubscribers = this.source.subscribers.length > 0;
    return this.session.send(text, hasSubscribers ? () => this.step(statement) : statement);
  }

  /** The statement of a step, or of its subscribers, must not wait for that step to end. */
  private async sendInStep(text: string, statement: () => unknown): Promise<unknown> {
    const { session } = this;
    if (session.state === 'closing' && effectOf(text, session.dialect) === 'commit') {
      await session.verify(false);
      return await session.send(text, statement);
    }
    try {
      return await statement();
    } catch (error) {
      session.noteUnwatched(error);
      throw error;
    }
  }

  private async step<Result>(take: () => Result): Promise<Awaited<Result>> {
    const frame = newFrame('override', storage.getStore());
    this.steps.add(frame);
    try {
      return await storage.run(frame, take);
    } finally {
      this.steps.delete(frame);
    }
  }

  private isInStep(): boolean {
    const frame = storage.getStore();
    for (const step of this.steps) if (isWithin(frame, step)) return true;
    return false;
  }
}
