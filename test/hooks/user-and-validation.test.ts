import { describe, expect, jest, test } from '@jest/globals';
import * as h from 'hookscope';
import { mockHook, runWithRequest } from 'hookscope/testing';
import * as v from 'valibot';
import { z } from 'zod';
import { z as z3 } from 'zod3';
import { isolate, sleep, withCode } from '../support/helpers';

isolate();

describe('createUserHook', () => {
  test('resolves once per context, unless a user is given or mocked', async () => {
    const resolve = jest.fn(async () => ({ name: h.useBearerToken() }));
    const { useUser, useUserOrThrow, updateUser } = h.createUserHook(resolve);
    const both = () => Promise.all([useUser(), useUserOrThrow()]);
    const [first, second] = await runWithRequest({ headers: { authorization: 'Bearer a' } }, both);
    expect(first).toEqual({ name: 'a' });
    expect(second).toBe(first);

    updateUser({ name: 'given' });
    expect(await both()).toEqual([{ name: 'given' }, { name: 'given' }]);
    mockHook(useUser, () => ({ name: 'mocked' }));
    expect(await h.runHookContext(useUserOrThrow)).toEqual({ name: 'mocked' });
    mockHook(useUserOrThrow, () => ({ name: 'other' }));
    expect(await h.runHookContext(useUser)).toEqual({ name: 'other' });
    expect(resolve).toHaveBeenCalledTimes(1);
  });

  test.each([undefined, null, false, ''])('takes %p for no user', async (none) => {
    const error = await h
      .createUserHook(() => none)
      .useUserOrThrow()
      .catch((error) => error);
    expect(error).toBeInstanceOf(h.UnauthorizedError);
    expect(error).toMatchObject({ status: 401, code: 'HOOK_UNAUTHORIZED' });
  });

  test('does not resolve again after a failure', async () => {
    const resolve = jest.fn(() => {
      throw new Error('down');
    });
    const { useUser } = h.createUserHook(resolve);
    await expect(useUser()).rejects.toThrow('down');
    await expect(useUser()).rejects.toThrow('down');
    expect(resolve).toHaveBeenCalledTimes(1);
  });

  test('is sensitive', async () => {
    const { useUser, updateUser } = h.createUserHook(() => 'user');
    const request = h.runHookContext(() => sleep(5));
    expect(() => updateUser('other')).toThrow(withCode('HOOK_NO_CONTEXT'));
    await expect(useUser()).rejects.toEqual(withCode('HOOK_NO_CONTEXT'));
    await request;
  });
});

const ofZod = (z) => ({
  order: z.object({ items: z.array(z.object({ quantity: z.number() })) }),
  page: z.object({ page: z.coerce.number() }),
  later: z.string().refine(async (text) => text === 'free'),
});

describe.each([
  ['zod 4', ofZod(z)],
  ['zod 3', ofZod(z3)],
  [
    'valibot',
    {
      order: v.object({ items: v.array(v.object({ quantity: v.number() })) }),
      page: v.object({ page: v.pipe(v.string(), v.transform(Number), v.number()) }),
      later: v.pipeAsync(
        v.string(),
        v.checkAsync(async (text) => text === 'free'),
      ),
    },
  ],
])('validation with %s', (_, { order, page, later }) => {
  test("gives the schema's output", () =>
    runWithRequest(
      { url: '/?page=2', params: { page: '3' }, body: { items: [], extra: 1 } },
      () => {
        expect([
          h.useValidatedBody(order),
          h.useValidatedQuery(page),
          h.useValidatedParams(page),
        ]).toEqual([{ items: [] }, { page: 2 }, { page: 3 }]);
      },
    ));

  test('fails with dotted paths', async () => {
    const body = { items: [{ quantity: 1 }, { quantity: 'x' }] };
    const error = await runWithRequest({ body }, () => h.useValidatedBody(order)).catch(
      (error) => error,
    );
    expect(error).toBeInstanceOf(h.ValidationError);
    expect(error).toMatchObject({
      status: 400,
      message: expect.stringContaining('request body: items.1.quantity: '),
    });
    expect(error.issues).toEqual([
      { path: 'items.1.quantity', message: expect.stringMatching(/number/) },
    ]);
    expect(() => h.useValidatedQuery(page)).toThrow(
      withCode('HOOK_VALIDATION_FAILED', 'query: page'),
    );
  });

  test('takes an async schema only in readValidatedBody', async () => {
    h.updateBody({ body: 'free' });
    expect(() => h.useValidatedBody(later)).toThrow(
      withCode('HOOK_ASYNC_SCHEMA', 'readValidatedBody'),
    );
    expect(await h.readValidatedBody(later)).toBe('free');
    h.updateBody({ body: 'taken' });
    await expect(h.readValidatedBody(later)).rejects.toMatchObject({
      status: 400,
      issues: [{ path: '' }],
    });
  });
});

test('a body is validated once per schema, and again when it is replaced', async () => {
  const check = jest.fn(() => true);
  const schema = z.object({}).refine(check);
  h.updateBody({ body: {} });
  expect(h.useValidatedBody(schema)).toBe(await h.readValidatedBody(schema));
  expect(check).toHaveBeenCalledTimes(1);
  h.updateBody({ body: {} });
  h.useValidatedBody(schema);
  expect(check).toHaveBeenCalledTimes(2);
});

test("a client's keys cannot break the message into lines, and what is no schema is refused", () => {
  h.updateBody({ body: { 'a\nb': 1 } });
  expect(() => h.useValidatedBody(z.record(z.string(), z.string()))).toThrow(
    /^Invalid request body: a b: .*$/,
  );
  expect(() => h.useValidatedBody({ parse() {} })).toThrow(
    withCode('HOOK_INVALID_ARGUMENT', 'Standard Schema'),
  );
});

test('user hooks with one key share one lookup', () =>
  h.runHookContext(async () => {
    let lookups = 0;
    const hooks = ['app', 'app', 'other', undefined].map((key) =>
      h.createUserHook(() => ++lookups, { key }),
    );
    expect(await Promise.all(hooks.map(({ useUser }) => useUser()))).toEqual([1, 1, 2, 3]);
  }));
