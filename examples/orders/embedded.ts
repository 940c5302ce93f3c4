import { PGlite } from '@electric-sql/pglite';
import { PGLiteSocketServer } from '@electric-sql/pglite-socket';

/** Starts a PostgreSQL in this process, in memory, and points DATABASE_URL at it. */
export async function startEmbeddedDatabase(): Promise<() => Promise<void>> {
  const db = await PGlite.create();
  const server = new PGLiteSocketServer({ db, host: '127.0.0.1', port: 0, maxConnections: 10 });
  await server.start();
  process.env.DATABASE_URL = `postgres://postgres@${server.getServerConn()}/postgres`;
  // PGlite has one session, so it can hold one transaction at a time.
  process.env.DATABASE_POOL_SIZE = '1';
  return async () => {
    await server.stop();
    await db.close();
  };
}
