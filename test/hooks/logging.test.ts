import { Writable } from 'node:stream';
import { describe, expect, jest, test } from '@jest/globals';
import {
  addLogFields,
  createLoggerHook,
  getLogFields,
  runHookContext,
  updateRequestId,
  useLogger,
} from 'hookscope';
import pino from 'pino';
import winston from 'winston';
import { isolate, sleep, until, withCode } from '../support/helpers';

isolate();
const as = (requestId, fn) => runHookContext(() => (updateRequestId({ requestId }), fn()));

function consoleLines() {
  const lines = [];
  for (const level of ['debug', 'info', 'warn', 'error']) {
    jest.spyOn(console, level).mockImplementation((...args) => lines.push(...args));
  }
  return lines;
}

async function logged(fn) {
  const lines = consoleLines();
  await as('A', fn);
  for (const line of lines) expect(line).not.toMatch(/[\n\r\u0085\u2028\u2029]/);
  return lines.map((line) => JSON.parse(line));
}

describe('the default logger', () => {
  test.each(['debug', 'info', 'warn', 'error'])('writes a line at %s', async (level) => {
    expect(await logged(() => useLogger()[level]('hello %s', { n: 1 }))).toEqual([
      {
        time: expect.stringMatching(/^\d{4}-.*Z$/),
        level,
        requestId: 'A',
        message: 'hello %s',
        n: 1,
      },
    ]);
  });

  test('keeps line breaks inside the line', async () => {
    const text = 'a\nb\r\n{"level":"error"}\u2028\u2029\u0085';
    expect(await logged(() => useLogger().info(text, { [text]: text }))).toMatchObject([
      { message: text, [text]: text },
    ]);
  });

  test('lets no field replace the head of the line, and loses none', async () => {
    const [line] = await logged(() => {
      addLogFields({ requestId: 'forged', time: 0 });
      useLogger().info('real', { level: 'error', message: 'forged', toJSON: () => ({}) });
    });
    expect(line).toMatchObject({
      level: 'info',
      requestId: 'A',
      message: 'real',
      _level: 'error',
      _requestId: 'forged',
      _message: 'forged',
      _time: 0,
    });
  });

  test('logs errors, cycles, BigInts and hostile values', async () => {
    const error = Object.assign(new Error('outer', { cause: new TypeError('inner') }), {
      code: 'E',
    });
    const twice = { n: 1n };
    const cycle = {
      list: [twice, twice],
      date: new Date(0),
      map: new Map([['k', 'v']]),
      get broken() {
        throw error;
      },
    };
    cycle.self = cycle;
    const lines = await logged(() => {
      useLogger().error('failed', { error, cycle });
      useLogger().error(error);
      useLogger().error('failed', error);
      useLogger().info({ first: true }, 'fields first');
    });
    const plain = {
      name: 'Error',
      message: 'outer',
      code: 'E',
      stack: expect.stringContaining('outer'),
      cause: { message: 'inner' },
    };
    expect(lines).toMatchObject([
      {
        error: plain,
        cycle: {
          list: [{ n: '1' }, { n: '1' }],
          date: '1970-01-01T00:00:00.000Z',
          map: [['k', 'v']],
          broken: '[Unreadable]',
          self: '[Circular]',
        },
      },
      { message: 'outer', error: plain },
      { message: 'failed', error: plain },
      { message: 'fields first', first: true },
    ]);
  });

  test('a kept logger gets later fields, and stays with its context', async () => {
    const ofModule = useLogger();
    const lines = await logged(async () => {
      const log = useLogger();
      log.info('before');
      addLogFields({ user: 7 });
      await as('B', () => (log.info('kept'), ofModule.info('of the module')));
      await runHookContext(() => (addLogFields({ child: true }), log.info('child')), {
        inherit: true,
      });
    });
    expect(lines.map(({ requestId, user, child }) => [requestId, user, child])).toEqual([
      ['A', undefined, undefined],
      ['A', 7, undefined],
      ['B', undefined, undefined],
      ['A', 7, true],
    ]);
  });
});

function sink() {
  const lines = [];
  const stream = new Writable({
    write: (chunk, _, done) => (lines.push(JSON.parse(chunk)), done()),
  });
  return { lines, stream };
}

describe.each([
  ['pino', (stream) => createLoggerHook(pino(stream))[0]],
  [
    'winston',
    (stream) =>
      createLoggerHook(
        winston.createLogger({ transports: [new winston.transports.Stream({ stream })] }),
      )[0],
  ],
  [
    "pino's mixin",
    (stream) =>
      (
        (logger) => () =>
          logger
      )(pino({ mixin: getLogFields }, stream)),
  ],
])('%s', (_, setUp) => {
  test("writes each context's own id and fields", async () => {
    const { lines, stream } = sink();
    const useLog = setUp(stream);
    const work = async (id) => {
      useLog().info(`${id} before`);
      addLogFields({ user: id, requestId: 'forged' });
      await sleep(2);
      useLog().info(`${id} after`);
    };
    await Promise.all(['A', 'B'].map((id) => as(id, () => work(id))));
    await until(() => lines.length === 4);
    expect(lines.map((line) => [line.msg ?? line.message, line.requestId, line.user])).toEqual([
      ['A before', 'A', undefined],
      ['B before', 'B', undefined],
      ['A after', 'A', 'A'],
      ['B after', 'B', 'B'],
    ]);
  });
});

test('createLoggerHook reuses its child, follows the id, and gives back a logger that it is given', () => {
  const [useLog, updateLog] = createLoggerHook(pino(sink().stream));
  expect(useLog()).toBe(useLog());
  updateRequestId({ requestId: 'later' });
  expect(useLog().bindings()).toEqual({ requestId: 'later' });
  const fake = { info() {} };
  updateLog(fake);
  expect(useLog()).toBe(fake);
  expect(() => createLoggerHook(console)).toThrow(withCode('HOOK_INVALID_ARGUMENT', 'child'));
});

test('getLogFields is empty outside a context, and does not warn there', async () => {
  const request = runHookContext(() => sleep(1));
  expect(getLogFields()).toEqual({});
  await request;
});

test('logger hooks with one key share one child, also after more fields', () =>
  runHookContext(() => {
    const [first, second, other] = ['app', 'app', 'other'].map(
      (key) => createLoggerHook({ child: (fields) => ({ fields }) }, { key })[0],
    );
    first();
    addLogFields({ order: 7 });
    expect(second().fields.order).toBe(7);
    expect([first() === second(), first() === other()]).toEqual([true, false]);
  }));
