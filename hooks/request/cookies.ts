// Not the package `cookie`, which as CommonJS would slow the import. A test holds the two equal.

/** The cookies of a `Cookie` header. Of two with one name, the first counts. */
export function parseCookies(header: string): Record<string, string | undefined> {
  const cookies: Record<string, string | undefined> = Object.create(null);
  for (const pair of header.length < 2 ? [] : header.split(';')) {
    const at = pair.indexOf('=');
    if (at >= 0) cookies[trim(pair.slice(0, at))] ??= decode(trim(pair.slice(at + 1)));
  }
  return cookies;
}

/** Spaces and tabs alone. Were others cut too, a forged name could pass for `__Host-session`. */
function trim(text: string): string {
  let [start, end] = [0, text.length];
  while (start < end && ' \t'.includes(text[start]!)) start++;
  while (start < end && ' \t'.includes(text[end - 1]!)) end--;
  return text.slice(start, end);
}

function decode(value: string): string {
  try {
    return value.includes('%') ? decodeURIComponent(value) : value;
  } catch {
    return value;
  }
}
