// Fastify's string parsers read every body as plain UTF-8. This decodes for them a body that they
// could only refuse or garble. One that is UTF-8 text reaches them as it came, whatever its labels.

import { isUtf8 } from 'node:buffer';
import type { IncomingMessage } from 'node:http';
import { Readable } from 'node:stream';
import { contentType, decodeAsStated, needsDecoding, unpack } from '../../hooks/body/text';
import { aBoolean } from '../../src/util/checks';
import { lifecycleOf } from '../lifecycle/lifecycle';
import { beforeStringParser, type FastifyRequest, type Route } from './route';

export interface DecodingOption {
  /** On Fastify: whether to unpack and decode a body that is not UTF-8 text. Default: true. */
  decodeBodies?: boolean | undefined;
}

export const decodingRule = { decodeBodies: aBoolean };

export function offerDecoding(request: FastifyRequest, route: Route): void {
  const { raw } = request;
  if (!needsDecoding(raw.headers)) return;
  beforeStringParser(request, route, (limit) =>
    lifecycleOf(raw)?.settings.decodeBodies === false ? undefined : forParser(raw, limit),
  );
}

/** The body for the parser. It reads nothing until the parser does, which for a GET is never. */
function forParser(raw: IncomingMessage, limit: number): Readable {
  const output = Object.assign(new Readable({ read() {} }), { receivedEncodedLength: 0 });
  const fail = (error: Error): unknown => output.destroy(error);
  let chunks: Buffer[] | undefined = [];

  const onData = (part: Buffer | string): unknown => {
    const chunk = typeof part === 'string' ? Buffer.from(part) : part;
    if (!chunks) return output.push(chunk);
    chunks.push(chunk);
    if ((output.receivedEncodedLength += chunk.length) <= limit) return;
    // The parser is to refuse it, in its own way.
    output.receivedEncodedLength = 0;
    output.push(Buffer.concat(chunks));
    chunks = undefined;
  };
  const onEnd = async (): Promise<void> => {
    if (chunks) {
      const text = await toUtf8(Buffer.concat(chunks), raw, limit);
      // Fastify 4 would count its characters, and not its bytes.
      if (text.length > limit) output.receivedEncodedLength = text.length;
      output.push(text);
    }
    output.push(null);
  };
  const start = (event: string): void => {
    if (event !== 'data') return;
    output.off('newListener', start);
    raw
      .on('data', onData)
      .on('end', () => onEnd().catch(fail))
      .on('error', fail)
      .resume();
  };
  // A parser that has refused the body no longer listens.
  return output.on('error', () => {}).on('newListener', start);
}

async function toUtf8(
  sent: Buffer,
  { headers }: IncomingMessage,
  limit: number,
): Promise<Uint8Array> {
  if (isText(sent)) return sent;
  const unpacked = await unpack(sent, headers, limit).catch((error: { status?: number }) => {
    // Under a false label, the parser can read even a NUL byte by itself.
    if (error.status === 413 || !isUtf8(sent) || contentType(headers).charset !== 'utf-8')
      throw error;
  });
  if (!unpacked) return sent;
  const text = isText(unpacked) ? unpacked : Buffer.from(decodeAsStated(unpacked, headers));

  // A proxy passes these on with the parsed body.
  delete headers['content-encoding'];
  headers['content-length'] &&= String(text.length);
  headers['content-type'] &&= headers['content-type'].replace(
    /(;\s*charset=)("[^"]*"|[^;]*)/i,
    '$1utf-8',
  );
  return text;
}

function isText(bytes: Uint8Array): boolean {
  return isUtf8(bytes) && !bytes.includes(0);
}
