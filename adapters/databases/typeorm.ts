// eslint-disable-next-line @typescript-eslint/ban-ts-comment
// @ts-ignore TypeORM is too heavy for the main install. test/integrations checks this type.
import type { EntityManager } from 'typeorm';
import type { Handles, TransactionDriver } from '../../hooks/transactions/driver';
import { misuse } from '../../src/util/checks';
import type { Method } from '../../src/util/methods';
import { synchronousError } from './shared/errors';
import {
  checkedClient,
  createDriver,
  isolation,
  type IsolationOptions,
  type Library,
} from './shared/library';
import { dialectNamed } from './sql/dialect';
import { attach, followLater, type Attachment } from './typeorm/attach';
import { Runner } from './typeorm/runner';
import type { Builder, DataSource, Manager } from './typeorm/types';

type TypeormSource = {
  readonly manager: object;
  createQueryRunner(): unknown;
};

// Not the shared type, which an application's own declarations could not name.
type Level = 'read uncommitted' | 'read committed' | 'repeatable read' | 'serializable';

type TypeormOptions = {
  isolationLevel?: Level | Uppercase<Level> | undefined;
};

/**
 * A driver that gets its `DataSource` later, as in NestJS.
 *
 * @example
 * const driver = typeormTransactions();
 * const { Transactional } = createTransactionHook(driver);
 * const dataSource = driver.attach(new DataSource(options));
 */
export function typeormTransactions(): TransactionDriver<
  EntityManager,
  EntityManager,
  TypeormOptions
> & {
  /** Has the manager, the repositories and the queries of `dataSource` follow the transaction. */
  attach: <Source extends TypeormSource>(dataSource: Source) => Source;
};
/**
 * The whole set-up of `createTransactionHook` for TypeORM. `useDb()` gives an `EntityManager`.
 *
 * @example
 * const { db, withTransaction } = createTransactionHook(typeormTransactions(dataSource));
 */
export function typeormTransactions<Source extends TypeormSource>(
  dataSource: Source | (() => Source),
): TransactionDriver<Source['manager'], Source['manager'], TypeormOptions>;
export function typeormTransactions(...given: unknown[]): object {
  // Not by `undefined`, which is more likely a DataSource that has not been made yet.
  if (given.length > 0) return createDriver(library, given[0]);

  const attachment: Attachment = { source: undefined, hooks: [] };
  const adaptDb: typeof library.adaptDb = (db, handles = handlesOf(db)) => {
    attachment.hooks.push(handles as Handles<Manager>);
    return library.adaptDb!(db, handles);
  };
  const driver: object = createDriver({ ...library, adaptDb }, () => {
    if (attachment.source) return attachment.source;
    throw misuse('typeormTransactions() has no DataSource yet. Call its attach(dataSource) first.');
  });
  return Object.defineProperty(driver, 'attach', {
    value: (source: unknown) =>
      attach(attachment, checkedClient(library, 'The argument of attach', source)),
  });
}

const REPOSITORIES = ['getRepository', 'getTreeRepository', 'withRepository'] as const;

const library: Library<DataSource, IsolationOptions> = {
  name: 'typeormTransactions',
  expected: 'a DataSource',
  isClient: (source) => typeof source.createEntityManager === 'function',
  checkClient({ options: { type } }) {
    // For SQLite, TypeORM gives every caller the same query runner.
    if (dialectNamed(type) === 'sqlite') throw synchronousError('typeormTransactions');
    if (type === 'mongodb') throw misuse('TypeORM has no transactions on MongoDB.');
  },
  outside: (source) => source.manager,
  dialect: (source) => dialectNamed(source.options.type),
  rules: () => isolation,
  begin: (source, session, { isolationLevel }) =>
    new Runner(source, session).transact(isolationLevel?.toUpperCase()),
  savepoint: (tx, run) => Runner.of(tx).savepoint(run),
  adaptDb(db, handles = handlesOf(db)) {
    const { use, peek } = handles as Handles<Manager>;
    const define = (name: string, value: Method): unknown =>
      Object.defineProperty(db, name, { value, writable: true, configurable: true });
    // A repository keeps its manager, so one that is made from `db` is given `db` as that.
    for (const name of REPOSITORIES)
      define(name, (...args) => {
        const repository = peek()[name](...args);
        const copy = Object.create(Object.getPrototypeOf(repository)) as object;
        return Object.assign(copy, repository, { manager: db, queryRunner: undefined });
      });
    define('createQueryBuilder', (...args) =>
      followLater(use().createQueryBuilder(...args) as Builder, use),
    );
    return db;
  },
};

/** Compat 1fcd27c: it gives no handles. As any method of `db`, `valueOf` runs on the present one. */
function handlesOf(db: object): Handles {
  const use = (): object => db.valueOf();
  return { use, peek: use };
}
