import { once } from 'node:events';
import { connect, createServer, type AddressInfo } from 'node:net';

/** Passes connections on to the PostgreSQL at `url`, and counts the requests that it answers. */
export async function startRelay(url: string) {
  const { hostname, port } = new URL(url);
  // The message ReadyForQuery, but for its last byte.
  const READY = 'Z\0\0\0\x05';
  let answers = '';
  const server = createServer({ noDelay: true }, (client) => {
    const upstream = connect({ host: hostname, port: Number(port), noDelay: true });
    upstream.on('data', (bytes) => (answers += bytes.toString('latin1')));
    client.on('error', () => upstream.destroy());
    upstream.on('error', () => client.destroy());
    client.pipe(upstream).pipe(client);
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    port: (server.address() as AddressInfo).port,
    async count(work: () => Promise<unknown>): Promise<number> {
      answers = '';
      await work();
      return answers.split(READY).length - 1;
    },
    close: (): void => void server.close(),
  };
}
