import { expect, test } from '@jest/globals';
import { effectOf } from '../../../adapters/databases/sql/effects';

const onPostgres = (text) => effectOf(text, 'postgres');
const onMysql = (text) => effectOf(text, 'mysql');

test.each([
  ['BEGIN', 'begin'],
  ['start\ttransaction ;', 'begin'],
  [';commit', 'commit'],
  ['END TRANSACTION AND NO CHAIN', 'commit'],
  ['/* a /* nested */ comment */ COMMIT/**/WORK -- done', 'commit'],
  ['ABORT', 'rollback'],
  ['BEGIN READ ONLY', 'control'],
  ['ROLLBACK AND CHAIN', 'control'],
  ["PREPARE TRANSACTION 'a'", 'control'],
  ["SELECT 'a\\'; COMMIT", 'control'],
  ['SELECT 1 AS a$b$; COMMIT; SELECT 1 AS c$b$', 'control'],
  ['CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; END; COMMIT', 'control'],
])('%j controls the transaction', (text, control) => expect(onPostgres(text)).toBe(control));

test.each([
  'ROLLBACK TO SAVEPOINT a',
  'ROLLBACK WORK TO a; RELEASE a',
  "SELECT 'it''s; COMMIT'",
  "SELECT E'it\\'s; COMMIT'",
  'SELECT 1 AS "; COMMIT"',
  'SELECT 1 -- ; COMMIT',
  'DO $$ BEGIN PERFORM 1; END $$',
  'DO $body$ BEGIN PERFORM $$;$$; END; $body$;',
  'CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; END;',
  'PREPARE transaction AS SELECT 1',
])('%j does not', (text) => expect(onPostgres(text)).toBeUndefined());

test.each([
  ["INSERT INTO a VALUES ('it\\'s; commit')", undefined],
  ['ROLLBACK WORK TO `a`', undefined],
  ['BEGIN NOT ATOMIC SELECT 1; END', 'hidden'],
  ['SET @@autocommit = 1', 'hidden'],
  ['CALL a(); DROP TABLE b', 'implicit'],
  ['LOCK TABLES a WRITE', 'implicit'],
  ['SELECT 1--1; START TRANSACTION READ ONLY', 'control'],
])('on MySQL, the effect of %j is %s', (text, effect) => expect(onMysql(text)).toBe(effect));

test('a very long text, with many escapes, does not overflow the stack', () => {
  const escaped = `'${'a\\"'.repeat(1e7)}'`;
  expect(onPostgres(`SELECT E${escaped}, $$${'b'.repeat(2e7)}$$; COMMIT`)).toBe('control');
  expect(onMysql(`SELECT ${escaped}; COMMIT`)).toBe('commit');
});
