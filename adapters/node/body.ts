import type { IncomingMessage, ServerResponse } from 'node:http';
import { consumed, cutOff, tooLarge } from '../../hooks/body/errors';
import { runDetached } from '../../src/shared/frames';
import { wrapMethod } from '../../src/util/methods';
import { setImmediate, setTimeout } from '../../src/util/timers';
import { streamOf } from './endings';

const LINGER_MS = 1000;

/**
 * Copies the body as it arrives, without consuming the stream: a parser that comes later, or one
 * that wants the raw bytes for a signature, still finds all of it.
 */
export function readNodeBody(
  req: IncomingMessage,
  res: ServerResponse,
  limit: number,
): Promise<Uint8Array> {
  // Once the response is sent, Node discards a body that nobody has asked for.
  const discarded = res.writableFinished && req.readableFlowing;
  if (discarded || req.readableDidRead || req.readableEncoding) return Promise.reject(consumed());

  return new Promise((resolve, reject) => {
    let isOver = false;
    const chunks: Buffer[] = [];
    let size = 0;

    const finish = (error?: Error): void => {
      isOver = true;
      req.off('close', onAbort).off('aborted', onAbort);
      if (error) return reject(error);
      // Node drains only a request that nobody has touched.
      res.once('finish', () => req.resume());
      resolve(Buffer.concat(chunks));
    };
    const onAbort = (): void => finish(cutOff());
    const refuse = (): false => {
      stopReading(req, res);
      finish(tooLarge(limit));
      return false;
    };
    const keep = (chunk: Buffer | string): boolean => {
      chunks.push(typeof chunk === 'string' ? Buffer.from(chunk) : chunk);
      size += chunks.at(-1)!.length;
      return size <= limit || refuse();
    };

    if (Number(req.headers['content-length']) > limit) return refuse();
    if (req.destroyed || req.aborted) return onAbort();

    // What has come already is taken out and put back, unless that has handed it to a listener.
    const early = takeBuffered(req);
    if (early.length > 0 && req.listenerCount('data') === 0) req.unshift(early);
    if (!keep(early)) return;
    if (hasArrived(req)) return finish();

    wrapMethod(req, 'push', ([chunk], push) => {
      const wantsMore = push();
      if (isOver) return wantsMore;
      if (chunk !== null) return keep(chunk as Buffer | string);
      finish();
      return false;
    });
    req.on('close', onAbort).on('aborted', onAbort).read(0);
  });
}

function takeBuffered(req: IncomingMessage): Buffer {
  // One read gives only one chunk on Node 26.
  const chunks: Buffer[] = [];
  while (req.readableLength > 0) chunks.push(req.read() as Buffer);
  return Buffer.concat(chunks);
}

// Only HTTP/1 has a public flag for a body that has arrived but has not been read.
function hasArrived(req: IncomingMessage): boolean {
  return (req as { _readableState?: { ended: boolean } })._readableState?.ended ?? req.complete;
}

/** Leaves the rest of a refused body unread, and gives up the connection after the response. */
export function stopReading(req: IncomingMessage, res: ServerResponse): void {
  const { socket } = req;
  const stream = streamOf(req);
  if (stream) {
    const close = (): void => {
      stream.close();
      // The stream closes only when what it has buffered is drained.
      req.resume();
    };
    stream.once('finish', () => setImmediate(close));
    return;
  }
  if (req.complete || res.headersSent) return;
  // Node would drain a request that it believes untouched.
  req.pause().read(0);
  // So would Express's error handler, before it answers, while it believes the socket readable.
  socket.readable = false;
  res.setHeader('connection', 'close');
  // To close at once with unread data resets the connection, and the client may lose the response.
  const linger = (): void => {
    socket.end();
    runDetached(() => setTimeout(() => socket.destroy(), LINGER_MS).unref());
  };
  socket.destroySoon = linger;
}
