import http from 'node:http';
import http2 from 'node:http2';
import net from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

/** A client for one loopback port. Unlike `inject` and supertest, it can send a body late, and hang up. */
export function createClient(port, { http2: isHttp2 = false } = {}) {
  const agent = new http.Agent({ keepAlive: true });
  const sockets = [];
  let session;

  function open(method, path, headers, onResponse) {
    if (!isHttp2) {
      const options = { host: '127.0.0.1', port, method, path, headers, agent };
      return http.request(options, (res) => onResponse(res.statusCode, res.headers, res));
    }
    if (!session || session.destroyed)
      session = http2.connect(`http://127.0.0.1:${port}`).on('error', () => {});
    const stream = session.request({ ':method': method, ':path': path, ...headers });
    return stream.on('response', (head) => onResponse(head[':status'], head, stream));
  }

  /** `body` is sent whole, with its length. `parts` are sent `gapMs` apart, with none. */
  function send(
    path = '/items/1',
    { id, body, parts, gapMs = 15, end = true, onData, ...rest } = {},
  ) {
    const method = rest.method ?? (body !== undefined || parts ? 'POST' : 'GET');
    const headers = {
      ...(id !== undefined && { 'x-request-id': id }),
      ...(body !== undefined && { 'content-length': Buffer.byteLength(body) }),
      ...rest.headers,
    };
    let request;
    const response = new Promise((resolve, reject) => {
      request = open(method, path, headers, (status, headers, stream) => {
        const chunks = [];
        stream.on('data', (chunk) => (chunks.push(chunk), onData?.(chunk)));
        stream.on('error', reject).on('end', () => {
          const text = Buffer.concat(chunks).toString();
          resolve({ status, headers, text, json: () => JSON.parse(text) });
        });
      });
      request.on('error', reject).on('close', () => setImmediate(reject, new Error('closed')));
    });
    response.catch(() => {});

    (async () => {
      if (parts || !end) request.flushHeaders?.();
      for (const part of parts ?? []) {
        if (gapMs) await sleep(gapMs);
        if (request.destroyed) return;
        await new Promise((resolve) => request.write(part, resolve));
      }
      if (end && !request.writableEnded) request.end(body);
    })();
    const hangUp = () => (isHttp2 ? request.destroy(new Error('hung up')) : request.destroy());
    return Object.assign(response, { hangUp });
  }

  /** Sends GETs on one connection, without waiting for the answers. */
  function pipeline(ids) {
    if (isHttp2) {
      const requests = ids.map((id) => send('/items/1', { id }));
      return { hangUp: () => requests.forEach((request) => request.hangUp()) };
    }
    const socket = net
      .connect(port, '127.0.0.1')
      .on('error', () => {})
      .resume();
    sockets.push(socket);
    socket.write(
      ids
        .map((id) => `GET /items/1 HTTP/1.1\r\nHost: test\r\nX-Request-Id: ${id}\r\n\r\n`)
        .join(''),
    );
    return { hangUp: () => socket.destroy() };
  }

  function close() {
    for (const connection of [agent, session, ...sockets]) connection?.destroy();
  }

  return { send, pipeline, close };
}
