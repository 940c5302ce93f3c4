import { addLogFields, waitUntil } from 'hookscope';
import { audit } from './audit';
import { useUserOrThrow } from './auth';
import { afterCommit, useDb, withTransaction } from './database';
import { useInventory } from './inventory';
import { useReceipts } from './receipts';

export interface Order {
  id: number;
  sku: string;
  quantity: number;
}

/** Express and Fastify both answer with an error's `statusCode`. */
const httpError = (statusCode: number, message: string): Error =>
  Object.assign(new Error(message), { statusCode });

export async function placeOrder({ sku, quantity }: Omit<Order, 'id'>): Promise<Order> {
  const user = await useUserOrThrow();
  return withTransaction(async () => {
    const { rows } = await useDb().query<Order>(
      'INSERT INTO orders (user_id, sku, quantity) VALUES ($1, $2, $3) RETURNING id, sku, quantity',
      [user.id, sku, quantity],
    );
    const order = rows[0]!;
    if (!(await useInventory().take(sku, quantity))) throw httpError(409, 'Not enough in stock.');
    await audit(`placed order ${order.id}`);
    addLogFields({ orderId: order.id });
    afterCommit(() => waitUntil(useReceipts().send(order.id)));
    return order;
  });
}

export async function findOrder(id: number): Promise<Order> {
  const user = await useUserOrThrow();
  const { rows } = await useDb().query<Order>(
    'SELECT id, sku, quantity FROM orders WHERE id = $1 AND user_id = $2',
    [id, user.id],
  );
  if (!rows[0]) throw httpError(404, 'No such order.');
  return rows[0];
}
