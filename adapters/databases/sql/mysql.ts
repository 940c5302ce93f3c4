// MySQL and MariaDB end a transaction in more ways than by COMMIT and ROLLBACK, and then commit
// each later statement by itself.

import { MYSQL_DEADLOCK } from '../../../hooks/transactions/database-errors';
import { misuse } from '../../../src/util/checks';
import { HookError } from '../../../src/util/errors';
import { endOfQuote } from './statements';

/**
 * What a text may do to its transaction: end it in so many words, commit it implicitly, or run
 * stored code, which may do either.
 */
export type Effect = 'control' | 'implicit' | 'hidden';

const EFFECTS: [Effect, RegExp][] = [
  ['control', /^(begin( work)?$|start transaction|commit|rollback(?!( work)? to ))/],
  ['implicit', /^(alter|create(?!( or replace)? temporary )|drop(?! temporary | prepare ))\b/],
  ['implicit', /^(rename|truncate|lock|grant|revoke|flush|reset|(un)?install|set password)\b/],
  ['implicit', /^(analyze|check|optimize|repair)( local| no_write_to_binlog)? (tables?|view) /],
  ['hidden', /^(call|execute|begin not atomic|if|case|for|loop|repeat|while)\b/],
  ['hidden', /^set (statement|.*\bautocommit)\b/],
];

// The inside of `/*! … */` is code.
const TOKEN =
  /(?:--(?!\S)|#)[^\n]*|\/\*M?!|\/\*.*?(?:\*\/|$)|['"]|`[^`]*`?|[\p{L}_][\p{L}\d_$]*|;/gisu;
const PLAIN = /^\s*(select|insert|update|delete)\b[^;]*;?\s*$/i;

/** The gravest effect among the statements of a text. */
export function effectOf(text: string): Effect | undefined {
  if (PLAIN.test(text)) return undefined;
  const statements: string[][] = [[]];
  const tokens = new RegExp(TOKEN);
  for (let match; (match = tokens.exec(text));) {
    const [token] = match;
    if (token === "'" || token === '"') tokens.lastIndex = endOfQuote(text, tokens.lastIndex);
    else if (token === ';') statements.push([]);
    else if (/^[\p{L}_]/u.test(token)) statements.at(-1)!.push(token.toLowerCase());
    else if (token[0] === '`') statements.at(-1)!.push('name');
  }
  const texts = statements.map((words) => words.join(' '));
  return EFFECTS.find(([, pattern]) => texts.some((words) => pattern.test(words)))?.[0];
}

/** The errors that may undo it all: a changed row, a lock timeout, too many locks, a deadlock. */
export const MAY_UNDO_ALL = ['1020', '1205', '1206', MYSQL_DEADLOCK];

export const NO_SUCH_SAVEPOINT = '1305';

export function implicitCommitError(): HookError {
  return misuse(
    'On MySQL and MariaDB, a statement such as CREATE TABLE, TRUNCATE or LOCK TABLES commits the ' +
      'open transaction, so it was not sent. Run it outside the transaction, or use DELETE to ' +
      'empty a table.',
  );
}

export function hiddenEndError(): HookError {
  return new HookError(
    'HOOK_TRANSACTION_ABORTED',
    'A stored procedure or a compound statement has committed or rolled back the open transaction, ' +
      'so the work before it may have been saved. Run it outside withTransaction.',
  );
}
