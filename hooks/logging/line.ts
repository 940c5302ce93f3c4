import { types } from 'node:util';

const DEEPEST = 20;

/** One line of JSON. The fields follow the head, and one that would replace it gets a `_` prefix. */
export function logLine(head: Record<string, unknown>, ...fieldSets: object[]): string {
  // Not a spread, to whose result V8 adds members slowly.
  const line = Object.assign({}, head);
  for (const fields of fieldSets) copyInto(line, fields, [fields], head);
  // JSON allows these three unescaped, but some log readers end a line at them.
  return JSON.stringify(line).replace(
    /[\u0085\u2028\u2029]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

export function isError(value: unknown): value is Error {
  if (typeof value !== 'object' || value === null) return false;
  // The last test, for an error of another realm, leaves JavaScript.
  return value instanceof Error || ('stack' in value && types.isNativeError(value));
}

const HIDDEN_IN_ERRORS = ['name', 'message', 'stack', 'cause', 'errors'];

function copyInto(
  copy: Record<string, unknown>,
  object: object,
  ancestors: object[],
  head: object = {},
): object {
  const keys = isError(object)
    ? [...HIDDEN_IN_ERRORS, ...Object.keys(object)]
    : Object.keys(object);
  for (const key of keys) {
    let value: unknown;
    try {
      value = toPlain((object as Record<string, unknown>)[key], ancestors);
    } catch {
      value = '[Unreadable]';
    }
    if (key === '__proto__')
      Object.defineProperty(copy, key, { value, enumerable: true, configurable: true });
    else copy[Object.hasOwn(head, key) ? `_${key}` : key] = value;
  }
  return copy;
}

/** A copy that `JSON.stringify` cannot fail on. */
function toPlain(value: unknown, ancestors: object[]): unknown {
  if (typeof value === 'bigint' || typeof value === 'symbol') return value.toString();
  if (typeof value === 'function') return `[Function ${value.name}]`;
  if (typeof value !== 'object' || value === null) return value;
  if (ancestors.includes(value)) return '[Circular]';
  if (ancestors.length > DEEPEST) return '[Too deep]';

  const path = [...ancestors, value];
  if (!isError(value) && 'toJSON' in value && typeof value.toJSON === 'function') {
    return toPlain(value.toJSON(), path);
  }
  if (Array.isArray(value) || types.isSet(value) || types.isMap(value)) {
    return [...value].map((item: unknown) => toPlain(item, path));
  }
  return copyInto({}, value, path);
}
