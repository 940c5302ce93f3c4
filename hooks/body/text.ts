import { MIMEType, TextDecoder } from 'node:util';
import type { RequestHeaders } from '../request/current';
import { malformed, tooLarge, unsupported } from './errors';

const DECOMPRESSORS = new Map<string, `create${'Gunzip' | 'Inflate' | 'BrotliDecompress'}`>([
  ['gzip', 'createGunzip'],
  ['x-gzip', 'createGunzip'],
  ['deflate', 'createInflate'],
  ['br', 'createBrotliDecompress'],
]);

// The longer marks come first, because UTF-32's begins like UTF-16's.
const BYTE_ORDER_MARKS: [charset: string, mark: number[]][] = [
  ['utf-32le', [0xff, 0xfe, 0, 0]],
  ['utf-32be', [0, 0, 0xfe, 0xff]],
  ['utf-8', [0xef, 0xbb, 0xbf]],
  ['utf-16le', [0xff, 0xfe]],
  ['utf-16be', [0xfe, 0xff]],
];

/** The media type and the charset of a request, in lower case. */
export function contentType(headers: RequestHeaders): { type: string; charset: string } {
  const header = headers['content-type'] ?? '';
  try {
    const { essence, params } = new MIMEType(header);
    const charset = params.get('charset')?.toLowerCase() || 'utf-8';
    // TextDecoder would take ASCII for Windows-1252, and garble UTF-8 that is labelled so.
    return { type: essence, charset: /^(utf8|(us-)?ascii)$/.test(charset) ? 'utf-8' : charset };
  } catch {
    return { type: header, charset: 'utf-8' };
  }
}

/** Whether the headers say that the body is compressed, or in a charset other than UTF-8. */
export function needsDecoding(headers: RequestHeaders): boolean {
  if (headers['content-encoding'] && codings(headers).length > 0) return true;
  const type = headers['content-type'];
  return type !== undefined && /charset=(?!"?(utf-?8|(us-)?ascii))/i.test(type);
}

/** Undoes the content codings and the charset of a body. */
export async function toText(
  bytes: Uint8Array,
  headers: RequestHeaders,
  limit: number,
): Promise<string> {
  return decodeAsStated(await unpack(bytes, headers, limit), headers);
}

export async function unpack(
  bytes: Uint8Array,
  headers: RequestHeaders,
  limit: number,
): Promise<Uint8Array> {
  for (const coding of codings(headers).reverse()) bytes = await decompress(bytes, coding, limit);
  return bytes;
}

export function decodeAsStated(bytes: Uint8Array, headers: RequestHeaders): string {
  return decode(bytes, charsetOf(bytes, contentType(headers).charset));
}

/** Decodes strictly: bytes that do not fit the charset are an error, never a replacement character. */
export function decode(bytes: Uint8Array, charset: string, ignoreBOM = false): string {
  let decoder: TextDecoder;
  try {
    decoder = new TextDecoder(charset, { fatal: true, ignoreBOM });
  } catch {
    throw unsupported('charset', charset, 'Send UTF-8');
  }
  try {
    // Streaming avoids a shortcut in Node 20 that reads Windows-1252's € and quotes as controls.
    return decoder.decode(bytes, { stream: true }) + decoder.decode();
  } catch (error) {
    throw malformed(`is not valid ${decoder.encoding}: state its charset in Content-Type`, error);
  }
}

function charsetOf(bytes: Uint8Array, stated: string): string {
  const marked = BYTE_ORDER_MARKS.find(([, mark]) => mark.every((byte, i) => bytes[i] === byte));
  if (marked) return marked[0];

  // With no mark, the zero half of a leading ASCII character shows UTF-16 and its byte order.
  const order = bytes[0] === 0 ? 'utf-16be' : bytes[1] === 0 ? 'utf-16le' : undefined;
  if (stated === 'utf-8' && order) {
    throw malformed('looks like UTF-16 or binary data: state its charset in Content-Type');
  }
  if (stated !== 'utf-16' || bytes.length === 0) return stated;
  if (order) return order;
  throw malformed('is UTF-16 of unknown byte order: state utf-16le or utf-16be in Content-Type');
}

function codings(headers: RequestHeaders): string[] {
  const header = headers['content-encoding'];
  if (!header) return [];
  return (
    header
      .toLowerCase()
      .match(/[^\s,]+/g)
      ?.filter((coding) => coding !== 'identity') ?? []
  );
}

async function decompress(bytes: Uint8Array, coding: string, limit: number): Promise<Uint8Array> {
  const decompressor = DECOMPRESSORS.get(coding);
  if (!decompressor)
    throw unsupported('Content-Encoding', coding, 'Send gzip, deflate, br or none');
  // Loaded only now, because most programs never need it.
  const zlib = await import('node:zlib');
  const chunks: Buffer[] = [];
  let size = 0;
  try {
    for await (const chunk of zlib[decompressor]().end(bytes) as AsyncIterable<Buffer>) {
      if ((size += chunk.length) > limit) break;
      chunks.push(chunk);
    }
  } catch (error) {
    throw malformed(`is not valid ${coding}, as Content-Encoding says it is`, error);
  }
  if (size > limit) throw tooLarge(limit);
  return Buffer.concat(chunks);
}
