import { HookError } from '../../src/util/errors';
import type { RequestView } from '../request/current';
import { groupPairs } from '../request/url';
import { malformed, unsupported } from './errors';
import { contentType, decode, toText } from './text';

type Parser = (text: string, charset: string) => unknown;

/** Reads a request's body and parses it by its Content-Type. */
export async function parseBody(view: RequestView, limit: number): Promise<unknown> {
  const headers = view.headers();
  const { type, charset } = contentType(headers);
  const parser = parserFor(type);
  const refusal = (): Error =>
    unsupported('Content-Type', type, 'Send JSON, a URL-encoded form or text');
  if (!parser && headers['content-length']) throw refusal();

  // A body with no stated length may yet turn out to be empty, and then its type does not matter.
  const bytes = await view.readBytes(limit);
  if (bytes.length === 0) return undefined;
  if (!parser) throw refusal();
  const text = await toText(bytes, headers, limit);
  return text === '' ? undefined : parser(text, charset);
}

function parserFor(type: string): Parser | undefined {
  if (/[/+]json$/.test(type)) return parseJson;
  if (type === 'application/x-www-form-urlencoded') return parseForm;
  return type.startsWith('text/') ? (text) => text : undefined;
}

function parseJson(text: string): unknown {
  // A reviver is slow, so it runs only if the key could be there, spelt out or escaped.
  const suspect = /__proto__|\\u00[567]/.test(text);
  try {
    return JSON.parse(text, suspect ? reviveChecked : undefined);
  } catch (error) {
    if (error instanceof RangeError) throw malformed('is nested too deeply', error);
    if (error instanceof HookError) throw error;
    // The parser's own message quotes the body, which does not belong in a log.
    const position = / at position \d+/.exec((error as Error).message)?.[0] ?? '';
    throw malformed(`is not valid JSON${position}`);
  }
}

function reviveChecked(key: string, value: unknown): unknown {
  checkKey(key);
  return value;
}

function parseForm(text: string, charset: string): unknown {
  // URLSearchParams would read every escape as UTF-8, and replace what does not fit.
  const escapes = charset.startsWith('utf-16') ? 'utf-8' : charset;
  const unescape = (part: string): string =>
    part
      .replaceAll('+', ' ')
      .replace(/(?:%[\da-f]{2})+/gi, (run) =>
        decode(Buffer.from(run.replaceAll('%', ''), 'hex'), escapes, true),
      );

  // A form's own spaces are escaped. Bare ones at its end come from a file or from `echo`.
  const pairs = text.trimEnd().split('&');
  return groupPairs(
    pairs.filter(Boolean).map((pair) => {
      const [key = '', ...value] = pair.split('=');
      return [checkKey(unescape(key)), unescape(value.join('='))];
    }),
  );
}

// Harmless in the parsed value, but it replaces the prototype of whatever that is merged into.
function checkKey(key: string): string {
  if (key === '__proto__') throw malformed('has the forbidden key "__proto__"');
  return key;
}
