const keys = new Map<string, symbol | undefined>();

/** The symbol of that description under which another package keeps something on `object`. */
export function findInternalKey(object: object, description: string): symbol | undefined {
  let key = keys.get(description);
  if (key === undefined || !(key in object)) {
    key = Object.getOwnPropertySymbols(object).find((symbol) => symbol.description === description);
    if (key) keys.set(description, key);
  }
  return key;
}

export function readInternal<Value>(object: object, description: string): Value | undefined {
  const key = findInternalKey(object, description);
  return key && (object as Record<symbol, Value>)[key];
}
