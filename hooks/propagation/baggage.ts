import { aToken } from '../../src/util/checks';

// The W3C Baggage format: `key=value;property,key=value`, with percent-encoded UTF-8 values.

export interface Member {
  readonly key: string;
  readonly value: string;
  /** As it travels, with its properties. */
  readonly text: string;
}

const MOST_BYTES = 8192;
const MOST_MEMBERS = 180;

const isToken = aToken[1];
const isValue = (text: string): boolean =>
  /^[\x21\x23-\x2b\x2d-\x3a\x3c-\x5b\x5d-\x7e]*$/.test(text);

/** Throws a `URIError` for text with half a surrogate pair, which UTF-8 cannot hold. */
export function toMember(key: string, value: string): Member {
  return { key, value, text: `${key}=${encodeURIComponent(value)}` };
}

/** The members of a header that are well formed. */
export function parseBaggage(header: string): Member[] {
  return header.split(',').flatMap((text) => parseMember(text) ?? []);
}

/** Says how a header exceeds the format's limits, if it does. */
export function excessOf(header: string): string | undefined {
  const bytes = Buffer.byteLength(header);
  if (bytes > MOST_BYTES) return `${bytes} bytes, and the limit is ${MOST_BYTES}`;
  const members = header.split(',').filter((text) => text.trim()).length;
  return members > MOST_MEMBERS
    ? `${members} members, and the limit is ${MOST_MEMBERS}`
    : undefined;
}

function parseMember(text: string): Member | undefined {
  const pairs = text
    .split(';')
    .filter((part, index) => index === 0 || part.trim())
    .map(toPair);
  const [key, value] = pairs[0]!;
  const wellFormed = pairs.every(([name, content = '']) => isToken(name) && isValue(content));
  if (!wellFormed || value === undefined || /%(?![\da-f]{2})/i.test(value)) return undefined;
  return {
    // OpenTelemetry escapes some characters that a key may hold as they are.
    key: key.replace(/%[2-7][\da-f]/gi, decodeURIComponent),
    // Bytes that are not UTF-8 become U+FFFD, as the format says.
    value: value.replace(/(?:%[\da-f]{2})+/gi, (run) =>
      Buffer.from(run.replaceAll('%', ''), 'hex').toString(),
    ),
    text: pairs.map((pair) => pair.join('=')).join(';'),
  };
}

function toPair(text: string): [string] | [string, string] {
  const at = text.indexOf('=');
  return at < 0 ? [text.trim()] : [text.slice(0, at).trim(), text.slice(at + 1).trim()];
}
