import { describe, expect, test } from '@jest/globals';
import {
  defaultTextMapGetter,
  defaultTextMapSetter,
  propagation,
  ROOT_CONTEXT,
} from '@opentelemetry/api';
import { W3CBaggagePropagator } from '@opentelemetry/core';
import fc from 'fast-check';
import {
  createPropagatedHook,
  exportContext,
  importContext,
  runHookContext,
  updateRequestId,
  useRequestId,
  ValidationError,
  withHook,
} from 'hookscope';
import { hooksHandler } from 'hookscope/fetch';
import { z } from 'zod';
import { isolate, withCode } from '../support/helpers';

isolate();
const [useTenant, updateTenant] = createPropagatedHook({ key: 'tenant' });
const [useLevel, updateLevel] = createPropagatedHook({
  key: 'level',
  schema: z.coerce.number().int(),
});
const imported = (carrier, fn) => runHookContext(() => (importContext(carrier), fn()));
const exported = (fn) => runHookContext(() => (fn(), exportContext()));

test('values and the request id travel, in an object or in Headers', async () => {
  expect([useTenant(), exportContext()]).toEqual([undefined, { 'x-request-id': useRequestId() }]);
  const carrier = await exported(
    () => (updateRequestId({ requestId: 'r1' }), updateTenant('a b'), updateLevel(0)),
  );
  expect(carrier).toEqual({ 'x-request-id': 'r1', baggage: 'tenant=a%20b,level=0' });
  for (const form of [
    carrier,
    new Headers(carrier),
    { 'X-Request-Id': 'r1', Baggage: carrier.baggage.split(',') },
  ]) {
    expect(await imported(form, () => [useRequestId(), useTenant(), useLevel()])).toEqual([
      'r1',
      'a b',
      0,
    ]);
  }
  expect(withHook(useTenant, 'other', exportContext).baggage).toBe('tenant=other');
});

test('members of other systems pass through, and malformed ones are skipped', async () => {
  const baggage =
    'a = 1 ; p ; q=2,,novalue,=x,b=%zz,c="q",d e=1,tenant=t;p,sentry-x=a%2Cb==,__proto__=1';
  expect(await imported({ baggage }, () => exportContext().baggage)).toBe(
    'tenant=t,a=1;p;q=2,sentry-x=a%2Cb==,__proto__=1',
  );
  expect(
    await imported(
      { baggage: 'tenant=t' },
      () => (updateTenant(undefined), exportContext().baggage),
    ),
  ).toBeUndefined();
  expect(
    await imported(
      { baggage: 'a=1,b=1' },
      () => (importContext({ baggage: 'a=2' }), exportContext().baggage),
    ),
  ).toBe('b=1,a=2');
});

test('a hook that is defined after the import gets its value', () =>
  imported({ baggage: 'late=1' }, () => {
    const [useLate, updateLate] = createPropagatedHook({ key: 'late' });
    expect(useLate()).toBe('1');
    updateLate('2');
    expect(exportContext().baggage).toBe('late=2');
  }));

test('when a value fails its schema, nothing is imported', () => {
  const before = exportContext();
  const attempt = () =>
    importContext({ 'x-request-id': 'new', baggage: 'tenant=t,other=1,level=high' });
  expect(attempt).toThrow(ValidationError);
  expect(attempt).toThrow(
    expect.objectContaining({ issues: [expect.objectContaining({ path: 'level' })] }),
  );
  expect(exportContext()).toEqual(before);
});

test('the limits hold in both directions', async () => {
  const members = (count) => Array.from({ length: count }, (_, i) => `k${i}=v`).join(',');
  const tooLarge = (what) => withCode('HOOK_BAGGAGE_TOO_LARGE', what);
  const full = await exported(() => updateTenant('x'.repeat(8192 - 'tenant='.length)));
  expect(await imported(full, useTenant)).toHaveLength(8185);
  await expect(exported(() => updateTenant('x'.repeat(8186)))).rejects.toEqual(
    tooLarge('8193 bytes'),
  );
  await expect(imported({ baggage: `${full.baggage}x` }, useTenant)).rejects.toEqual(
    tooLarge('8193 bytes'),
  );
  await expect(imported({ baggage: members(181) }, useTenant)).rejects.toEqual(
    tooLarge('181 members'),
  );
  await imported({ baggage: members(180) }, () => {
    updateTenant('t');
    expect(exportContext).toThrow(tooLarge('181 members'));
  });
});

test('what cannot travel is refused, and any request id stays one header', async () => {
  for (const key of [undefined, 'a b', 'a,b', 'a%20']) {
    expect(() => createPropagatedHook({ key })).toThrow(withCode('HOOK_INVALID_ARGUMENT', 'key'));
  }
  for (const carrier of [undefined, Promise.resolve({})])
    expect(() => importContext(carrier)).toThrow(withCode('HOOK_INVALID_ARGUMENT', 'headers'));
  for (const value of [{}, new Set(), Promise.resolve('acme')]) {
    await expect(exported(() => updateTenant(value))).rejects.toEqual(
      withCode('HOOK_INVALID_ARGUMENT', 'serialize'),
    );
  }
  await expect(exported(() => updateTenant('\ud800'))).rejects.toEqual(
    withCode('HOOK_INVALID_ARGUMENT', 'surrogate'),
  );
  expect(await exported(() => updateRequestId({ requestId: 'a\r\nb: é' }))).toEqual({
    'x-request-id': 'a%0d%0ab:%20%c3%a9',
  });
});

describe.each([
  'a b',
  ' a ',
  'a+b',
  'a=b==',
  'a;b',
  'a,b',
  '100%',
  '%20',
  'a\r\nb',
  'テナント',
  'Ελλάδα 🙂',
])('OpenTelemetry and %j', (value) => {
  const otel = new W3CBaggagePropagator();

  test('reads what we write', async () => {
    const context = otel.extract(
      ROOT_CONTEXT,
      await exported(() => updateTenant(value)),
      defaultTextMapGetter,
    );
    expect(propagation.getBaggage(context).getEntry('tenant').value).toBe(value);
  });

  test('writes what we read', async () => {
    const carrier = {};
    otel.inject(
      propagation.setBaggage(ROOT_CONTEXT, propagation.createBaggage({ tenant: { value } })),
      carrier,
      defaultTextMapSetter,
    );
    expect(await imported(carrier, useTenant)).toBe(value);
  });
});

describe('properties', () => {
  const settings = { seed: 20261220, numRuns: 1000 };

  test('any text, and any JSON, comes back as it was', () => {
    const [useJson, updateJson] = createPropagatedHook({
      key: 'json',
      serialize: JSON.stringify,
      schema: z.string().transform((text) => JSON.parse(text)),
    });
    return fc.assert(
      fc.asyncProperty(
        fc.string({ unit: 'binary' }),
        fc.jsonValue({ maxDepth: 2 }),
        async (text, json) => {
          const carrier = new Headers(await exported(() => (updateTenant(text), updateJson(json))));
          expect(await imported(carrier, () => [useTenant(), JSON.stringify(useJson())])).toEqual([
            text,
            JSON.stringify(json),
          ]);
        },
      ),
      settings,
    );
  });

  test('any header is parsed, and what passes through is a stable, valid header', () => {
    const piece = fc.oneof(
      fc.constantFrom(...'=,;% \t\n"k1', '%41', '%e0', 'tenant=', 'k=v', '\ud800'),
      fc.string({ unit: 'binary', maxLength: 2 }),
    );
    return fc.assert(
      fc.asyncProperty(fc.string({ unit: piece, maxLength: 100, size: 'max' }), async (baggage) => {
        const once = await imported({ baggage }, exportContext);
        expect(once.baggage ?? '').toMatch(/^[\x21-\x7e]*$/);
        expect(await imported(once, exportContext)).toEqual(once);
      }),
      settings,
    );
  });

  test.each([' ', ';', '=', '%', 'a', ',', ';a'])('a full header of %j is parsed', async (text) => {
    expect(await imported({ baggage: `tenant=t,k=${text.repeat(4000)}"` }, useTenant)).toBe('t');
  });
});

describe('what another system sends', () => {
  const [useCity, updateCity] = createPropagatedHook({ key: 'city' });
  const received = (carrier) =>
    runHookContext(() => (importContext(carrier), [useCity(), exportContext()]));

  test('headers may be bytes, as Kafka gives them', async () => {
    const carrier = {
      'x-request-id': Buffer.from('r1'),
      baggage: [new TextEncoder().encode('city=K%C3%B6ln'), Buffer.from('a=1')],
    };
    expect(await received(carrier)).toEqual([
      'Köln',
      { 'x-request-id': 'r1', baggage: 'city=K%C3%B6ln,a=1' },
    ]);
  });

  test('escapes that are not UTF-8 become U+FFFD, and pass through as they came', async () => {
    const [city, { baggage }] = await received({ baggage: 'city=caf%E9,other=caf%E9' });
    expect([city, baggage]).toEqual(['caf\uFFFD', 'city=caf%EF%BF%BD,other=caf%E9']);
  });

  test('null is no value, unless the hook can write it and read it back', () =>
    runHookContext(() => {
      const schema = z.string().transform((text) => JSON.parse(text));
      createPropagatedHook({ key: 'json', schema, serialize: JSON.stringify })[1](null);
      updateCity(null);
      expect(exportContext().baggage).toBe('json=null');
    }));

  test('beside a tracer, nothing that is done to baggage reaches the receiver', async () => {
    const mark = Symbol.for('opentelemetry.js.api.1');
    globalThis[mark] = {};
    const send = (city) => runHookContext(() => (updateCity(city), exportContext()));
    const carriers = await Promise.all([send('Köln'), send(undefined)]).finally(
      () => delete globalThis[mark],
    );
    expect(carriers.map(({ baggage }) => baggage)).toEqual(['city=K%C3%B6ln', undefined]);
    for (const baggage of ['city=Bonn,other=1', undefined, 'x'.repeat(9000)]) {
      const answers = await Promise.all(
        carriers.map((carrier) => received({ ...carrier, baggage })),
      );
      expect(answers.map(([city, next]) => [city, next.baggage])).toEqual([
        ['Köln', 'city=K%C3%B6ln'],
        [undefined, undefined],
      ]);
    }
  });
});

describe("a gateway with no tracer that sends a client's headers on beneath the carrier", () => {
  const through = (headers, tenant) =>
    hooksHandler(async () => {
      updateTenant(tenant);
      const carrier = exportContext();
      const received = await imported({ ...headers, ...carrier }, useTenant);
      return Response.json([received ?? null, 'x-hookscope-baggage' in carrier]);
    })(new Request('http://test/', { headers })).then((response) => response.json());

  test.each([
    [{ 'x-hookscope-baggage': 'v1,tenant=globex' }, 'acme', true],
    [{ 'x-hookscope-baggage': 'v1,tenant=globex' }, null, true],
    [{ baggage: 'tenant=globex' }, 'acme', false],
    [{ baggage: 'other=1' }, null, false],
  ])('%j does not replace %s', async (headers, tenant, hasOwnHeader) => {
    expect(await through(headers, tenant)).toEqual([tenant, hasOwnHeader]);
  });
});
