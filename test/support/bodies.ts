import { brotliCompressSync, deflateSync, gzipSync } from 'node:zlib';

export const JSON_TYPE = 'application/json';
export const FORM = 'application/x-www-form-urlencoded';
export const value = { name: 'Zoë' };
export const json = JSON.stringify(value);

const utf16 = (text) => Buffer.from(text, 'utf16le');
const latin1 = (text) => Buffer.from(text, 'latin1');

/** A request as the test client takes it. */
export const post = (type, body, coding) => ({
  body,
  headers: { ...(type && { 'content-type': type }), ...(coding && { 'content-encoding': coding }) },
});

/** Bodies as clients send them, and the value that each must give. */
export const readable = [
  ['clean JSON', post(JSON_TYPE, json), value],
  ['a byte-order mark', post(JSON_TYPE, `\ufeff${json}`), value],
  ['a type in capitals', post('Application/JSON; charset=UTF-8', json), value],
  ['a quoted charset', post('application/json;charset="utf8"', json), value],
  ['problem+json', post('application/problem+json', json), value],
  ['UTF-16LE', post(`${JSON_TYPE}; charset=utf-16le`, utf16(json)), value],
  [
    'UTF-16 with a mark',
    post(`${JSON_TYPE}; charset=UTF-16`, utf16(`\ufeff${json}`).swap16()),
    value,
  ],
  [
    'UTF-16, big-endian, with no mark',
    post(`${JSON_TYPE}; charset=utf-16`, utf16(json).swap16()),
    value,
  ],
  ['UTF-16 with only a mark', post(JSON_TYPE, utf16(`\ufeff${json}`)), value],
  ['Latin-1', post(`${JSON_TYPE}; charset=ISO-8859-1`, latin1(json)), value],
  [
    'Windows-1252 text',
    post('text/plain; charset=windows-1252', latin1('\x80 \x93ë\x94')),
    '€ “ë”',
  ],
  ['UTF-8 labelled as ASCII', post('text/plain; charset=us-ascii', 'Zoë'), 'Zoë'],
  ['gzip', post(JSON_TYPE, gzipSync(json), 'GZIP'), value],
  [
    'deflate, then br',
    post(JSON_TYPE, brotliCompressSync(deflateSync(json)), 'deflate, br'),
    value,
  ],
  [
    'chunks that split a character',
    {
      ...post(JSON_TYPE),
      parts: [Buffer.from(json).subarray(0, 12), Buffer.from(json).subarray(12)],
    },
    value,
  ],
  [
    'many chunks',
    { ...post('text/plain'), parts: Array(20).fill('x'.repeat(20_000)), gapMs: 0 },
    'x'.repeat(400_000),
  ],
  ['null', post(JSON_TYPE, 'null'), null],
  ['an empty body', post(JSON_TYPE, ''), undefined],
  ['an empty chunked body', { ...post(JSON_TYPE), parts: [] }, undefined],
  ['no body', {}, undefined],
  [
    'repeated form keys',
    post(FORM, 'a=1&b=Zo%C3%AB+%2B&a=2&a=3&flag&constructor=x=y&c=100% \r\n\n'),
    { a: ['1', '2', '3'], b: 'Zoë +', flag: '', constructor: 'x=y', c: '100%' },
  ],
  ['a Latin-1 form', post(`${FORM}; charset=iso-8859-1`, 'name=Zo%EB'), value],
];

/** Bodies that must be refused, with the status and the cause to name. */
export const refused = [
  ['malformed JSON', post(JSON_TYPE, '{"a":'), 400, 'not valid JSON'],
  ['Latin-1 that is not stated', post(JSON_TYPE, latin1(json)), 400, 'not valid utf-8'],
  ['a Latin-1 form that is not stated', post(FORM, 'name=Zo%EB'), 400, 'not valid utf-8'],
  ['UTF-16 that is not stated', post('text/plain', utf16('abc')), 400, 'UTF-16'],
  ['broken gzip', post(JSON_TYPE, json, 'gzip'), 400, 'not valid gzip'],
  ['a __proto__ key', post(JSON_TYPE, '{"a":{"__proto__":{"admin":true}}}'), 400, '__proto__'],
  ['an escaped __proto__ key', post(JSON_TYPE, '{"\\u005f_proto__":1}'), 400, '__proto__'],
  ['a __proto__ form key', post(FORM, '%5F_proto__=1'), 400, '__proto__'],
  ['another type', post('application/pdf', 'x'), 415, 'application/pdf'],
  ['no type', post(undefined, json), 415, 'Content-Type'],
  ['an unknown charset', post(`${JSON_TYPE}; charset=klingon`, json), 415, 'klingon'],
  ['UTF-32', post('text/plain', Buffer.from([0xff, 0xfe, 0, 0, 0x61, 0, 0, 0])), 415, 'utf-32'],
  ['an unknown coding', post(JSON_TYPE, json, 'compress'), 415, 'compress'],
];

/** About 100 kB that expand to 100 MB. */
export const gzipBomb = () =>
  Buffer.concat(Array(100).fill(gzipSync(Buffer.alloc(1024 * 1024, ' '))));
