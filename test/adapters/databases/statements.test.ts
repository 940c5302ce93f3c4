import { expect, test } from '@jest/globals';
import { anyControl, firstControl } from '../../../adapters/databases/statements';

test.each([
  ['BEGIN', 'begin'],
  ['start\ttransaction ;', 'begin'],
  [';commit', 'commit'],
  ['END TRANSACTION AND NO CHAIN', 'commit'],
  ['/* a /* nested */ comment */ COMMIT/**/WORK -- done', 'commit'],
  ['ABORT', 'rollback'],
  ['BEGIN READ ONLY', 'other'],
  ['ROLLBACK AND CHAIN', 'other'],
  ["PREPARE TRANSACTION 'a'", 'other'],
  ["SELECT 'a\\'; COMMIT", 'other'],
  ['SELECT 1 AS a$b$; COMMIT; SELECT 1 AS c$b$', 'other'],
  ['CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1; END; COMMIT', 'other'],
])('%j controls the transaction', (text, control) => expect(anyControl(text)).toBe(control));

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
])('%j does not', (text) => expect(anyControl(text)).toBeUndefined());

test.each(["INSERT INTO a VALUES ('it\\'s; commit')", 'BEGIN NOT ATOMIC SELECT 1; END'])(
  "MariaDB's %j does not",
  (text) => expect(firstControl(text)).toBeUndefined(),
);

test('a very long text does not overflow the stack', () =>
  expect(anyControl(`SELECT E'${'a'.repeat(2e7)}', $$${'b'.repeat(2e7)}$$; COMMIT`)).toBe('other'));
