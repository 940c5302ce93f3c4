import type { TransactionDriver } from '../../hooks/transactions/driver';
import { misuse } from '../../src/util/checks';
import { wrapMethod, type Method } from '../../src/util/methods';
import { synchronousError } from './shared/errors';
import { effectOf } from './sql/effects';
import { createDriver, isolation, type IsolationOptions, type Library } from './shared/library';
import { dialectNamed } from './sql/dialect';
import type { Run, Session } from './shared/session';

interface TypeormSource {
  readonly manager: object;
  createQueryRunner(): unknown;
}

interface DataSource extends TypeormSource {
  readonly options: { readonly type: string };
  createEntityManager(runner: QueryRunner): object;
  transaction(level: string | undefined, run: (manager: Manager) => unknown): Promise<unknown>;
}

interface Manager {
  readonly queryRunner: QueryRunner;
}

interface QueryRunner {
  broadcaster: object;
  query(...args: unknown[]): Promise<unknown>;
}

/**
 * The whole set-up of `createTransactionHook` for TypeORM. `useDb()` gives an `EntityManager`.
 *
 * @example
 * const { db, withTransaction } = createTransactionHook(typeormTransactions(dataSource));
 */
export function typeormTransactions<Source extends TypeormSource>(
  dataSource: Source | (() => Source),
): TransactionDriver<Source['manager'], Source['manager'], IsolationOptions> {
  return createDriver(library, dataSource);
}

const REPOSITORIES = ['getRepository', 'getTreeRepository', 'withRepository'] as const;

const library: Library<DataSource, IsolationOptions> = {
  name: 'typeormTransactions',
  expected: 'a DataSource',
  isClient: (source) => typeof source.createEntityManager === 'function',
  checkClient({ options: { type } }) {
    // For SQLite, TypeORM gives every caller the same query runner.
    if (/sqlite|sqljs/.test(type)) throw synchronousError('typeormTransactions');
    if (type === 'mongodb') throw misuse('TypeORM has no transactions on MongoDB.');
  },
  outside: (source) => source.manager,
  dialect: (source) => dialectNamed(source.options.type),
  rules: () => isolation,
  begin: (source, session, { isolationLevel }) =>
    source
      .transaction(isolationLevel?.toUpperCase(), ({ queryRunner }) =>
        session.work(createHandle(source, queryRunner, session), (text) => queryRunner.query(text)),
      )
      .catch((error: unknown) => {
        // A subscriber may have failed before the COMMIT.
        if (!session.commit) session.lose(error);
        throw error;
      }),
  // A repository keeps its manager, so one that is made from `db` is given `db` as that.
  // As any method of `db`, `valueOf` runs on the present manager, and so gives that.
  adaptDb(db, peek = () => db.valueOf()) {
    for (const name of REPOSITORIES) {
      const value = (...args: unknown[]): object => {
        const repository = (peek() as Record<typeof name, Method>)[name](...args);
        const copy = Object.create(Object.getPrototypeOf(repository)) as object;
        return Object.assign(copy, repository, { manager: db, queryRunner: undefined });
      };
      Object.defineProperty(db, name, { value, writable: true, configurable: true });
    }
    return db;
  },
};

function createHandle(source: DataSource, runner: QueryRunner, session: Session): object {
  const manager = source.createEntityManager(guardRunner(runner, session));
  wrapMethod(manager, 'transaction', (args) =>
    session.nest(manager, args.at(-1) as Run, args.at(-2)),
  );
  return manager;
}

/** Internal: a runner sends all its statements through its own `query` and `stream`. */
function guardRunner(runner: QueryRunner, session: Session): QueryRunner {
  // The subscribers to the commit get the runner itself.
  wrapMethod(runner, 'query', async ([text], call) => {
    if (session.state !== 'closing' || session.commit) return await call();
    if (effectOf(text as string, session.dialect) !== 'commit') {
      session.hasUnwatched = true;
      return await call();
    }
    if (session.hasUnwatched) await session.verify(true);
    return await session.send(text as string, call);
  });
  const guarded = Object.create(runner) as QueryRunner;
  wrapMethod(guarded, 'query', (args) =>
    session.send(args[0] as string, () => runner.query(...args)),
  );
  session.watchStream(guarded);
  wrapMethod(guarded, 'release', () => Promise.reject(session.refuseControl()));
  // Subscribers get the manager of the broadcaster's runner.
  guarded.broadcaster = Reflect.construct(runner.broadcaster.constructor, [guarded]) as object;
  return guarded;
}
