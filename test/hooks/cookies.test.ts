import { expect, test } from '@jest/globals';
import { parse } from 'cookie';
import { parseCookies } from '../../hooks/request/cookies';

const PARTS = ['a', '__proto__', '=', ';', ' ', '\t', '\u00a0', '"', '%', '%41'];

function* headersOf(length) {
  yield '';
  if (length > 0) for (const rest of headersOf(length - 1)) yield* PARTS.map((part) => part + rest);
}

test('every header of up to five parts gives what the package cookie gives', () => {
  const differs = (header) =>
    JSON.stringify(parseCookies(header)) !== JSON.stringify(parse(header));
  const headers = [...headersOf(5)];
  expect([headers.length, headers.filter(differs).slice(0, 5)]).toEqual([111_111, []]);
});

test('a name that every object inherits is no cookie', () => {
  expect(parseCookies('a=1').constructor).toBeUndefined();
});
