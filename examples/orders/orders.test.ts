import {
  afterAll,
  afterEach,
  beforeAll,
  beforeEach,
  describe,
  expect,
  jest,
  test,
} from '@jest/globals';
import {
  configureHooks,
  drainHookContexts,
  resetGlobalContext,
  updateRequestId,
  useLogger,
} from 'hookscope';
import { beginTestTransaction, checkIsolation, mockHook } from 'hookscope/testing';
import request from 'supertest';
import { signToken, updateUser } from './auth';
import { migrate, transactions, useDb } from './database';
import { startEmbeddedDatabase } from './embedded';
import { updateInventory } from './inventory';
import { placeOrder } from './orders';
import { useReceipts } from './receipts';
import { servers } from './servers';

configureHooks({ strict: true });

const rows = async (table) => (await useDb().query(`SELECT * FROM ${table}`)).rows;
const warnings = jest.spyOn(process, 'emitWarning');
const [info, send] = [jest.fn(), jest.fn(async () => {})];
let stopDatabase;
let rollback;

beforeAll(async () => {
  jest.spyOn(console, 'info').mockImplementation(() => {});
  stopDatabase = await startEmbeddedDatabase();
  await migrate();
}, 60_000);

beforeEach(async () => {
  await resetGlobalContext();
  jest.clearAllMocks();
  mockHook(useLogger, () => ({ ...console, info, warn() {} }));
  mockHook(useReceipts, () => ({ send }));
  rollback = await beginTestTransaction(transactions);
  await useDb().query("INSERT INTO stock VALUES ('lamp', 5)");
});

afterEach(async () => {
  await drainHookContexts();
  await rollback();
  for (const table of ['stock', 'orders', 'audit']) expect(await rows(table)).toEqual([]);
  expect(warnings).not.toHaveBeenCalled();
});

afterAll(async () => {
  await resetGlobalContext();
  await stopDatabase();
});

describe('placeOrder, with its hooks updated', () => {
  beforeEach(() => updateUser({ id: 'user-1' }));

  test('writes the order, the stock and the audit record', async () => {
    updateRequestId({ requestId: 'r1' });
    const { id } = await placeOrder({ sku: 'lamp', quantity: 2 });
    expect(await rows('stock')).toEqual([{ sku: 'lamp', quantity: 3 }]);
    expect(await rows('audit')).toMatchObject([
      { action: `placed order ${id}`, user_id: 'user-1', request_id: 'r1' },
    ]);
    expect(send.mock.calls).toEqual([[id]]);
  });

  test('leaves no order behind when the inventory fails', async () => {
    updateInventory({ take: () => Promise.reject(new Error('offline')) });
    await expect(placeOrder({ sku: 'lamp', quantity: 2 })).rejects.toThrow('offline');
    expect(await rows('orders')).toEqual([]);
    expect(send).not.toHaveBeenCalled();
  });
});

describe.each([...servers])('whole requests on %s', (_, createServer) => {
  async function as(userId) {
    return request.agent(await createServer()).auth(await signToken(userId), { type: 'bearer' });
  }

  test('an order is placed, audited, and shown to its owner alone', async () => {
    const owner = await as('user-1');
    const { body, headers } = await owner
      .post('/orders')
      .send({ sku: 'lamp', quantity: 5 })
      .expect(201);
    await drainHookContexts();
    expect(await rows('audit')).toMatchObject([
      { user_id: 'user-1', request_id: headers['x-request-id'] },
    ]);
    await owner.get(`/orders/${body.id}`).expect(200, body);
    await (await as('user-2')).get(`/orders/${body.id}`).expect(404);
    expect(info).toHaveBeenCalledWith(
      'Request succeeded',
      expect.objectContaining({ route: '/orders/:id' }),
    );
  });

  test('concurrent orders each have their own user', async () => {
    await useDb().query('UPDATE stock SET quantity = 100');
    await checkIsolation(async (copy) => {
      const user = await as(`user-${copy}`);
      const { body } = await user.post('/orders').send({ sku: 'lamp', quantity: 1 }).expect(201);
      await user.get(`/orders/${body.id}`).expect(200, body);
    });
  });

  test('a bad order changes nothing', async () => {
    const user = await as('user-1');
    await user.post('/orders').send({ sku: 'lamp', quantity: 6 }).expect(409);
    await user
      .post('/orders')
      .send({ sku: 'lamp', quantity: 0 })
      .expect(400, /quantity/);
    await user.get('/orders/first').expect(400, /id/);
    await drainHookContexts();
    expect([await rows('orders'), await rows('stock')]).toEqual([
      [],
      [{ sku: 'lamp', quantity: 5 }],
    ]);
  });

  test('a missing or forged token is refused', async () => {
    const anonymous = request(await createServer());
    await anonymous.post('/orders').send({}).expect(401);
    await anonymous
      .get('/orders/1')
      .auth(`${await signToken('user-1')}x`, { type: 'bearer' })
      .expect(401, /invalid/);
  });
});
