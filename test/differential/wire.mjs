import { Buffer } from 'node:buffer';
import { createHash } from 'node:crypto';
import { connect } from 'node:net';

/**
 * Sends one request over a socket of its own, and describes all that comes back: the status line,
 * the headers, the framing, whether that was completed, and the bytes.
 */
export async function exchange(port, { method = 'GET', path, headers = {}, body }) {
  const socket = connect(port, '127.0.0.1');
  const sent = { host: 'test', 'x-request-id': 'r1', connection: 'close', ...headers };
  if (body && !sent['transfer-encoding']) sent['content-length'] = body.length;
  const lines = Object.entries(sent).map(([name, value]) => `${name}: ${value}\r\n`);
  socket.write(`${method} ${path} HTTP/1.1\r\n${lines.join('')}\r\n`);
  if (body && sent['transfer-encoding']) {
    socket.write(
      Buffer.concat(
        [`${body.length.toString(16)}\r\n`, body, '\r\n0\r\n\r\n'].map((part) => Buffer.from(part)),
      ),
    );
  } else if (body) {
    socket.write(body);
  }

  const chunks = [];
  await new Promise((resolve, reject) => {
    const timer = setTimeout(() => reject(new Error(`No end to ${method} ${path}`)), 30_000);
    socket.on('error', () => {}).on('close', () => resolve(clearTimeout(timer)));
    socket.on('data', (chunk) => {
      // An upgraded connection stays open.
      if (chunks.push(chunk) === 1 && sent.upgrade) socket.destroy();
    });
  });
  return describe(Buffer.concat(chunks));
}

function describe(all) {
  const split = all.indexOf('\r\n\r\n');
  if (split < 0) return { status: 'no answer', headers: [] };
  const [status, ...lines] = all.toString('latin1', 0, split).split('\r\n');
  const boundary = /boundary=(\S+)/.exec(lines.join('\n'))?.[1];
  const steady = (text) => (boundary ? text.replaceAll(boundary, 'BOUNDARY') : text);
  const headers = lines
    .map((line) => steady(line.replace(/^(?!X-Cased)[^:]+/, (name) => name.toLowerCase())))
    .filter((line) => !line.startsWith('date:'))
    // Stable, so the order of repeated headers still counts.
    .sort((a, b) => a.split(':')[0].localeCompare(b.split(':')[0]));

  let rest = all.subarray(split + 4);
  let complete = true;
  if (headers.includes('transfer-encoding: chunked') && rest.length > 0)
    [rest, complete] = unchunk(rest);
  const text = steady(rest.toString('latin1'));
  const body =
    text.length < 500
      ? text
      : `${text.length} bytes, ${createHash('sha1').update(text).digest('hex')}`;
  return { status, headers, complete, body };
}

function unchunk(bytes) {
  const parts = [];
  for (let at = 0; at < bytes.length;) {
    const lineEnd = bytes.indexOf('\r\n', at);
    const size = parseInt(bytes.toString('latin1', at, lineEnd), 16);
    if (size === 0) return [Buffer.concat(parts), true];
    if (!(size > 0)) break;
    parts.push(bytes.subarray(lineEnd + 2, lineEnd + 2 + size));
    at = lineEnd + size + 4;
  }
  return [Buffer.concat(parts), false];
}
