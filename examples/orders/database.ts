import { createHook, createTransactionHook, runInGlobalContext, useLogger } from 'hookscope';
import { pgTransactions } from 'hookscope/pg';
import pg from 'pg';

const [usePool] = createHook({
  name: 'usePool',
  scope: 'process',
  data() {
    const { DATABASE_URL: connectionString, DATABASE_POOL_SIZE: size = 10 } = process.env;
    return new pg.Pool({ connectionString, max: Number(size) }).on('error', (error) => {
      runInGlobalContext(() => useLogger().error('An idle connection failed', error));
    });
  },
  dispose: (pool) => pool.end().then(() => useLogger().info('Pool closed')),
});

export const transactions = createTransactionHook(pgTransactions(usePool));
export const { useDb, withTransaction, afterCommit } = transactions;

export async function migrate(): Promise<void> {
  await useDb().query(`
    CREATE TABLE IF NOT EXISTS stock (sku text PRIMARY KEY, quantity int NOT NULL);
    CREATE TABLE IF NOT EXISTS orders (
      id serial PRIMARY KEY, user_id text NOT NULL, sku text NOT NULL, quantity int NOT NULL
    );
    CREATE TABLE IF NOT EXISTS receipts (order_id int PRIMARY KEY);
    CREATE TABLE IF NOT EXISTS audit (
      id serial PRIMARY KEY, action text NOT NULL, user_id text NOT NULL, request_id text NOT NULL
    );
  `);
}
