import { misuse } from '../../../src/util/checks';
import { HookError } from '../../../src/util/errors';

/** What a statement does to the transaction. `'other'` has no savepoint to stand for it. */
export type Control = 'begin' | 'commit' | 'rollback' | 'other';

const CONTROLS: [Control, RegExp][] = [
  ['begin', /^(begin( work| transaction)?|start transaction)$/],
  ['commit', /^(commit|end)( work| transaction)?( and no chain)?$/],
  ['rollback', /^(rollback|abort)( work| transaction)?( and no chain)?$/],
  ['other', /^(begin( work| transaction)? (isolation|read|(not )?deferrable)|start transaction )/],
  ['other', /^((commit|end|rollback|abort)( work| transaction)? and chain|prepare transaction)$/],
];

const FIRST_WORD = /^\s*(begin|start|commit|end|rollback|abort|prepare|--|\/\*|;)/i;
const TOKEN =
  /--[^\n\r]*|\/\*|e'|'[^']*'?|"[^"]*"?|(\$[\p{L}\d_]*\$).*?\1|[\p{L}_][\p{L}\d_$]*|;/gisu;

/** The words of each statement in PostgreSQL's syntax, without comments and quoted text. */
function statementsOf(text: string): string[] {
  const statements: string[][] = [[]];
  const tokens = new RegExp(TOKEN);
  for (let match; (match = tokens.exec(text));) {
    const [token] = match;
    if (token === '/*') tokens.lastIndex = endOfComment(text, tokens.lastIndex);
    else if (/^e'/i.test(token)) tokens.lastIndex = endOfQuote(text, tokens.lastIndex);
    else if (token === ';') statements.push([]);
    else if (!/^(--|[$'"])/.test(token)) statements.at(-1)!.push(token.toLowerCase());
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
export function endOfQuote(text: string, from: number): number {
  const quote = text[from - 1];
  for (let at = from; at < text.length; at++) {
    if (text[at] === '\\') at++;
    else if (text[at] === quote && text[++at] !== quote) return at;
  }
  return text.length;
}

function controlOf(statement = ''): Control | undefined {
  return CONTROLS.find(([, pattern]) => pattern.test(statement))?.[0];
}

/** Reads only the first statement, for a database whose way to quote text is not known. */
export function firstControl(text: string): Control | undefined {
  return FIRST_WORD.test(text) ? controlOf(statementsOf(text)[0]) : undefined;
}

/** Reads all statements of a text for PostgreSQL. */
export function anyControl(text: string): Control | undefined {
  if (!text.includes(';')) return firstControl(text);
  const statements = statementsOf(text);
  if (statements.length === 1) return controlOf(statements[0]);
  let isInFunction = false;
  for (const statement of statements) {
    if (isInFunction) isInFunction = statement !== 'end';
    else if (controlOf(statement)) return 'other';
    else isInFunction = /^create .* begin atomic(?! end$)/.test(statement);
  }
  return undefined;
}

export function controlError(): HookError {
  return misuse(
    'A statement tried to begin or end a transaction inside withTransaction. Throw to roll back, ' +
      "or call withTransaction with propagation 'savepoint' or 'new'.",
  );
}

export function abortedError(cause?: unknown): HookError {
  return new HookError(
    'HOOK_TRANSACTION_ABORTED',
    'withTransaction could not commit: a statement had failed, so PostgreSQL rolled back. ' +
      "Let that error through, or run the statement with propagation 'savepoint'.",
    cause === undefined ? undefined : { cause },
  );
}
