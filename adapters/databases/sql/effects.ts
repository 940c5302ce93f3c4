import type { Dialect } from './dialect';
import { splitStatements } from './lexer';

/**
 * What a text does to its transaction. `'control'` begins or ends one in a way for which no savepoint
 * can stand. MySQL also commits by `'implicit'` statements, and may in `'hidden'` stored code.
 */
export type Effect = 'begin' | 'commit' | 'rollback' | 'control' | 'implicit' | 'hidden';

const STANDARD: [Effect, RegExp][] = [
  ['begin', /^(begin( work| transaction)?|start transaction)$/],
  ['commit', /^(commit|end)( work| transaction)?( and no chain)?$/],
  ['rollback', /^(rollback|abort)( work| transaction)?( and no chain)?$/],
  [
    'control',
    /^(begin( work| transaction)? (isolation|read|(not )?deferrable)|start transaction )/,
  ],
  ['control', /^((commit|end|rollback|abort)( work| transaction)? and chain|prepare transaction)$/],
];

/** The gravest first. */
const MYSQL: [Effect, RegExp][] = [
  ['commit', /^commit/],
  ['control', /^(begin( work)?$|start transaction|rollback(?!( work)? to ))/],
  ['implicit', /^(alter|create(?!( or replace)? temporary )|drop(?! temporary | prepare ))\b/],
  ['implicit', /^(rename|truncate|lock|grant|revoke|flush|reset|(un)?install|set password)\b/],
  ['implicit', /^(analyze|check|optimize|repair)( local| no_write_to_binlog)? (tables?|view) /],
  ['hidden', /^(call|execute|begin not atomic|if|case|for|loop|repeat|while)\b/],
  ['hidden', /^set (statement|.*\bautocommit)\b/],
];

const PLAIN = /^\s*(select|insert|update|delete|with)\b[^;]*(;\s*)?$/i;

export function effectOf(text: string, dialect: Dialect): Effect | undefined {
  if (!text || PLAIN.test(text)) return undefined;
  // Every transaction ends with it.
  if (/^commit;?$/i.test(text)) return 'commit';
  const statements = splitStatements(text, dialect === 'mysql');
  if (dialect === 'mysql') return findEffect(MYSQL, statements);
  // How another database quotes text is not known, so only its first statement is read.
  if (dialect !== 'postgres' || statements.length === 1)
    return findEffect(STANDARD, statements.slice(0, 1));
  let isInFunction = false;
  for (const statement of statements) {
    if (isInFunction) isInFunction = statement !== 'end';
    else if (findEffect(STANDARD, [statement])) return 'control';
    else isInFunction = /^create .* begin atomic(?! end$)/.test(statement);
  }
  return undefined;
}

function findEffect(effects: [Effect, RegExp][], statements: string[]): Effect | undefined {
  return effects.find(([, pattern]) => statements.some((words) => pattern.test(words)))?.[0];
}

export function isControl(effect: Effect | undefined): boolean {
  return effect !== undefined && effect !== 'implicit' && effect !== 'hidden';
}
