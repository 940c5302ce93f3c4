import type { EventEmitter } from 'node:events';
import type { Method } from '../../../src/util/methods';

// What the driver uses of TypeORM.

export interface DataSource {
  readonly options: { readonly type: string };
  readonly manager: Manager;
  readonly subscribers: unknown[];
  readonly isInitialized: boolean;
  /** Since TypeORM 1. */
  readonly isInitializing?: boolean;
  createQueryRunner(mode?: unknown): QueryRunner;
  createEntityManager(runner?: QueryRunner): Manager;
}

export interface Manager extends Record<
  'createQueryBuilder' | 'getRepository' | 'getTreeRepository' | 'withRepository' | 'query',
  Method
> {
  readonly queryRunner?: QueryRunner;
}

export interface QueryRunner {
  readonly manager: Manager;
  /** Internal: 1 in a transaction, and 1 more in each savepoint. */
  readonly transactionDepth: number;
  connect(): Promise<Partial<EventEmitter>>;
  query(text: string): Promise<unknown>;
  startTransaction(level?: string): Promise<void>;
  commitTransaction(): Promise<void>;
  rollbackTransaction(): Promise<void>;
  release(): Promise<void>;
}

export interface Builder {
  /** Internal: the runner that it was given. */
  readonly queryRunner?: QueryRunner;
  dataSource?: DataSource;
  /** The name of `dataSource` before TypeORM 1. */
  connection?: DataSource;
}
