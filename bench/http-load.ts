import { connect } from 'node:net';

const CONNECTIONS = 16;

function post(n: number): string {
  const body = JSON.stringify({ n });
  const headers = `Authorization: Bearer secret\r\nContent-Type: application/json\r\nContent-Length: ${body.length}`;
  return `POST /${n} HTTP/1.1\r\nHost: bench\r\n${headers}\r\n\r\n${body}`;
}

/** Keeps connections to a loopback port open. `send` makes requests over them, and checks each answer. */
export function httpLoad(
  port: number,
  posts: boolean,
): { send(count: number): Promise<void>; close(): void } {
  const sockets = Array.from({ length: CONNECTIONS }, () =>
    connect(port, '127.0.0.1').setEncoding('latin1'),
  );

  async function send(count: number): Promise<void> {
    let sent = 0;
    const drive = (socket: (typeof sockets)[number]): Promise<void> =>
      new Promise((resolve, reject) => {
        let [n, text] = [0, ''];
        const next = (): void => {
          if (sent === count) {
            socket.off('data', onData).off('error', reject);
            return resolve();
          }
          [n, text] = [++sent, ''];
          socket.write(posts ? post(n) : `GET /${n} HTTP/1.1\r\nHost: bench\r\n\r\n`);
        };
        const onData = (chunk: string): void => {
          text += chunk;
          if (text.endsWith(`{"total":${n * 3}}`)) next();
          else if (/[}>]\s*$/.test(text)) reject(new Error(`A wrong answer to ${n}: ${text}`));
        };
        socket.on('data', onData).on('error', reject);
        next();
      });

    // The client never sleeps. To wake it would cost the server more than a request, and would cost
    // a slower server more often.
    let spinning = setImmediate(function spin() {
      spinning = setImmediate(spin);
    });
    await Promise.all(sockets.map(drive)).finally(() => clearImmediate(spinning));
  }

  return { send, close: () => sockets.forEach((socket) => socket.destroy()) };
}
