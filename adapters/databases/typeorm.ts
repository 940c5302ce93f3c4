import type { TransactionDriver } from '../../hooks/transactions/driver';
import { misuse } from '../../src/util/checks';
import {
  createDriver,
  isolation,
  synchronousError,
  type IsolationOptions,
  type Library,
} from './shared/library';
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
  query(text: string, ...args: unknown[]): Promise<unknown>;
  stream(...args: unknown[]): Promise<unknown>;
  release(): Promise<void>;
}

/** The whole set-up of `createTransactionHook` for TypeORM. `useDb()` gives an `EntityManager`. */
export function typeormTransactions<Source extends TypeormSource>(
  dataSource: Source | (() => Source),
): TransactionDriver<Source['manager'], Source['manager'], IsolationOptions> {
  return createDriver(library, dataSource);
}

const REPOSITORIES = new Set<unknown>(['getRepository', 'getTreeRepository', 'withRepository']);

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
        session.work(handleOf(source, queryRunner, session), (text) => queryRunner.query(text)),
      )
      .catch((error: unknown) => {
        // A subscriber may have failed before the COMMIT.
        if (!session.hasSentCommit) session.lose(error);
        throw error;
      }),
  // A repository keeps its manager, so one that is made from `db` is given `db` as that.
  adaptDb(db) {
    const adapted: object = new Proxy(db, {
      get(_, name) {
        const member = Reflect.get(db, name) as (...args: unknown[]) => object;
        if (!REPOSITORIES.has(name)) return member;
        return (...args: unknown[]): unknown => {
          const repository = member(...args);
          const copy = Object.create(Object.getPrototypeOf(repository)) as object;
          return Object.assign(copy, repository, { manager: adapted, queryRunner: undefined });
        };
      },
    });
    return adapted;
  },
};

function handleOf(source: DataSource, runner: QueryRunner, session: Session): object {
  const manager = source.createEntityManager(watched(runner, session));
  return Object.assign(manager, {
    transaction: (...args: unknown[]) => session.nest(manager, args.at(-1) as Run, args.at(-2)),
  });
}

/** Internal: a runner sends all its statements through its own `query` and `stream`. */
function watched(runner: QueryRunner, session: Session): QueryRunner {
  // The subscribers to the commit get the runner itself.
  const query = runner.query.bind(runner);
  runner.query = (text, ...args) => session.watchCommit(text, () => query(text, ...args));

  const heir = Object.create(runner) as QueryRunner;
  heir.query = (text, ...args) => session.send(text, () => runner.query(text, ...args));
  heir.stream = async (...args) => (session.beforeStream(), runner.stream(...args));
  heir.release = () => Promise.reject(session.refuseControl());
  // Subscribers get the manager of the broadcaster's runner.
  heir.broadcaster = Reflect.construct(runner.broadcaster.constructor, [heir]) as object;
  return heir;
}
