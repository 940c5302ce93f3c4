// Each gives a comment or its start, quoted text or its start, a word, or a semicolon.
const POSTGRES =
  /--[^\n\r]*|\/\*|e'|'[^']*'?|"[^"]*"?|(\$[\p{L}\d_]*\$).*?\1|[\p{L}_][\p{L}\d_$]*|;/gisu;
// The inside of `/*! … */` is code.
const MYSQL =
  /(?:--(?!\S)|#)[^\n]*|\/\*M?!|\/\*.*?(?:\*\/|$)|['"]|`[^`]*`?|[\p{L}_][\p{L}\d_$]*|;/gisu;

/** The words of each statement in lower case, without comments and quoted text. */
export function splitStatements(text: string, isMysql: boolean): string[] {
  const statements: string[][] = [[]];
  const tokens = isMysql ? MYSQL : POSTGRES;
  tokens.lastIndex = 0;
  for (let match; (match = tokens.exec(text));) {
    const token = match[0].toLowerCase();
    if (token === '/*') tokens.lastIndex = endOfComment(text, tokens.lastIndex);
    else if (/^e?['"]$/.test(token)) tokens.lastIndex = endOfQuote(text, tokens.lastIndex);
    else if (token === ';') statements.push([]);
    else if (/^[\p{L}_]/u.test(token)) statements.at(-1)!.push(token);
    else if (token[0] === '`') statements.at(-1)!.push('name');
  }
  return statements.map((words) => words.join(' ')).filter(Boolean);
}

/** PostgreSQL's comments nest. */
function endOfComment(text: string, from: number): number {
  const marks = Object.assign(/\/\*|\*\//g, { lastIndex: from });
  for (let depth = 1, mark; (mark = marks.exec(text));) {
    depth += mark[0] === '/*' ? 1 : -1;
    if (depth === 0) return marks.lastIndex;
  }
  return text.length;
}

/** For text with backslash escapes, which opens just before `from`. A regex would overflow on many. */
function endOfQuote(text: string, from: number): number {
  const quote = text[from - 1];
  for (let at = from; at < text.length; at++) {
    if (text[at] === '\\') at++;
    else if (text[at] === quote && text[++at] !== quote) return at;
  }
  return text.length;
}
