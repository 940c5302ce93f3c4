import { int, mysqlTable } from 'drizzle-orm/mysql-core';
import { drizzle as drizzleOnMysql } from 'drizzle-orm/mysql2';
import { drizzle } from 'drizzle-orm/node-postgres';
import { pgTable, text } from 'drizzle-orm/pg-core';
import { createTransactionHook } from 'hookscope';
import { drizzleTransactions } from 'hookscope/drizzle';
import { knexTransactions } from 'hookscope/knex';
import { kyselyTransactions } from 'hookscope/kysely';
import { prismaTransactions } from 'hookscope/prisma';
import { sequelizeTransactions } from 'hookscope/sequelize';
import { typeormTransactions } from 'hookscope/typeorm';
import type { Knex } from 'knex';
import type { Kysely } from 'kysely';
import type { Model, ModelStatic, Sequelize, Transaction } from 'sequelize';
import type { DataSource, EntityManager } from 'typeorm';
import { is } from '../../../types/equal';
import type { PrismaClient } from '../../.cache/types/generated/client';

type Row = { name: string };
const work = () => 1;
const isolationLevel = 'repeatable read';

declare const prisma: PrismaClient;
for (const { db, withTransaction } of [
  createTransactionHook(prismaTransactions(prisma)),
  createTransactionHook(prismaTransactions(() => prisma)),
]) {
  is<Row[]>()(await db.item.findMany());
  is<number>()(await db.$transaction((tx) => tx.item.count()));
  void withTransaction(work, { options: { isolationLevel, timeout: 1 } });
  void withTransaction(work, { options: { isolationLevel: 'Serializable' } });
  // @ts-expect-error TypeORM's spelling
  void withTransaction(work, { options: { isolationLevel: 'SERIALIZABLE' } });
  // @ts-expect-error a transaction has none
  void db.$disconnect();
}
const extended = prisma.$extends({ model: { item: { answer: (): number => 42 } } });
is<number>()(createTransactionHook(prismaTransactions(extended)).useDb().item.answer());

const items = pgTable('items', { name: text().notNull() });
const orm = drizzle('', { schema: { items } });
for (const { db, withTransaction } of [
  createTransactionHook(drizzleTransactions(orm)),
  createTransactionHook(drizzleTransactions(() => orm)),
]) {
  is<Row[]>()(await db.select().from(items));
  is<Row[]>()(await db.query.items.findMany());
  is<Row[]>()(await db.transaction((tx) => tx.insert(items).values({ name: '' }).returning()));
  void withTransaction(work, { options: { isolationLevel, deferrable: true } });
  // @ts-expect-error an option of MySQL's
  void withTransaction(work, { options: { withConsistentSnapshot: true } });
}
const onMysql = createTransactionHook(drizzleTransactions(drizzleOnMysql('')));
is<{ n: number | null }[]>()(await onMysql.db.select().from(mysqlTable('a', { n: int() })));
void onMysql.withTransaction(work, { options: { withConsistentSnapshot: true } });

declare const kysely: Kysely<{ items: Row }>;
const onKysely = createTransactionHook(kyselyTransactions(kysely));
is<typeof kysely>()(onKysely.db);
is<typeof kysely>()(createTransactionHook(kyselyTransactions(() => kysely)).db);
void onKysely.withTransaction(work, { options: { isolationLevel, accessMode: 'read only' } });

declare const knex: Knex;
const onKnex = createTransactionHook(knexTransactions(knex));
is<Row[]>()(await onKnex.db<Row>('items'));
is<typeof onKnex>()(createTransactionHook(knexTransactions(() => knex)));
void onKnex.withTransaction(work, { options: { isolationLevel, readOnly: true } });

declare const source: DataSource;
const onTypeorm = createTransactionHook(typeormTransactions(source));
is<EntityManager>()(onTypeorm.db);
is<EntityManager>()(createTransactionHook(typeormTransactions(() => source)).useDb());
// @ts-expect-error TypeORM has no such option
void onTypeorm.withTransaction(work, { options: { readOnly: true } });

const later = typeormTransactions();
is<DataSource>()(later.attach(source));
const attached = createTransactionHook(later, { options: { isolationLevel: 'SERIALIZABLE' } });
is<EntityManager>()(attached.db);
// @ts-expect-error another library's client
later.attach(prisma);

export class Orders {
  @attached.Transactional({ retries: 2, options: { isolationLevel } })
  async place(name: string): Promise<string> {
    return name;
  }
  // @ts-expect-error its callers would get a promise
  @attached.Transactional()
  count(): number {
    return 1;
  }
}
// @ts-expect-error TypeORM has no such option
attached.Transactional({ options: { readOnly: true } });
// @ts-expect-error TypeORM has no such option
createTransactionHook(later, { options: { readOnly: true } });
createTransactionHook(later, { key: 'shop', settings: { a: () => 1, b: () => null } });
// @ts-expect-error a setting cannot wait
createTransactionHook(later, { settings: { 'app.tenant': async () => 'acme' } });

declare const sequelize: Sequelize;
declare const Item: ModelStatic<Model<Row>>;
const onSequelize = createTransactionHook(sequelizeTransactions(sequelize));
is<Model<Row>>()(await Item.create({ name: '' }, onSequelize.db));
void onSequelize.withTransaction(work, { options: { isolationLevel, logging: false } });
declare const level: Transaction.ISOLATION_LEVELS;
void onSequelize.withTransaction(work, { options: { isolationLevel: level } });

// @ts-expect-error another library's client
prismaTransactions(source);
// @ts-expect-error another library's client
typeormTransactions(prisma);
// @ts-expect-error another library's client
drizzleTransactions(prisma);
