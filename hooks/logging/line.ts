import { types } from 'node:util';

const DEEPEST = 20;

/** One line of JSON. The fields follow the head, and one that would replace it gets a `_` prefix. */
export function logLine(head: Record<string, unknown>, ...fieldSets: object[]): string {
  const line = new Map(Object.entries(head));
  for (const fields of fieldSets) {
    for (const [key, value] of entriesOf(fields, [fields])) {
      line.set(Object.hasOwn(head, key) ? `_${key}` : key, value);
    }
  }
  // JSON allows these three unescaped, but some log readers end a line at them.
  return JSON.stringify(Object.fromEntries(line)).replace(
    /[\u0085\u2028\u2029]/g,
    (character) => `\\u${character.charCodeAt(0).toString(16).padStart(4, '0')}`,
  );
}

export function isError(value: unknown): value is Error {
  return value instanceof Error || types.isNativeError(value);
}

function entriesOf(object: object, ancestors: object[]): [string, unknown][] {
  const hidden = isError(object) ? ['name', 'message', 'stack', 'cause', 'errors'] : [];
  return [...hidden, ...Object.keys(object)].map((key) => {
    try {
      return [key, toPlain(Reflect.get(object, key), ancestors)];
    } catch {
      return [key, '[Unreadable]'];
    }
  });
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
  return Object.fromEntries(entriesOf(value, path));
}
