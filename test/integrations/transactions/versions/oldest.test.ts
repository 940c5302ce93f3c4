import { describe } from '@jest/globals';
import { createPool, postgres } from '../../../adapters/databases/databases';
import { transactionSuite } from '../../../adapters/databases/suite';
import { attachSuite } from '../attach';
import { createDatabase, installOf, loadEngineFromDisk } from './load';

const { load, substitute, generatePrisma } = installOf('oldest');
const drizzle = ['', '/mysql-core', '/mysql2', '/node-postgres', '/pg-core', '/postgres-js'];
substitute(
  'knex',
  'kysely',
  'sequelize',
  'typeorm',
  ...drizzle.map((path) => `drizzle-orm${path}`),
);
const libraries = await import('../libraries');
const particulars = await import('../particulars');
const database = await createDatabase(postgres, 'oldest');

// It knows a pool only by `instanceof`, so the pool must come from the copy of pg that it finds.
const openPool = (where) => createPool(where, load('pg').Pool);
const onPg = (where) =>
  libraries.drizzle(where, [load('drizzle-orm/node-postgres').drizzle, openPool]);

describe('the oldest drizzle', () =>
  transactionSuite('drizzle', onPg, database, particulars.drizzle));

describe.each(['kysely', 'knex', 'typeorm', 'sequelize'])('the oldest %s', (name) =>
  transactionSuite(name, libraries[name], database, particulars[name]),
);

describe("the oldest TypeORM's attach", () => attachSuite(load('typeorm'), database));

const generated = await generatePrisma('previewFeatures = ["driverAdapters"]');
const { PrismaClient } = load(loadEngineFromDisk(generated));
const { PrismaPg } = load('@prisma/adapter-pg');

function prisma(where) {
  const pool = openPool(where);
  const create = (options) => new PrismaClient({ adapter: new PrismaPg(pool), ...options });
  const library = libraries.prismaOf(create);
  return { ...library, close: () => library.close().then(() => pool.end()) };
}

describe('Prisma 5', () => transactionSuite('prisma', prisma, database, particulars.prisma));
