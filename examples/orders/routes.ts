import { readValidatedBody, useValidatedParams } from 'hookscope';
import { z } from 'zod';
import { useUserOrThrow } from './auth';
import { findOrder, placeOrder } from './orders';

const NewOrder = z.object({
  sku: z.string().regex(/^[\w-]{1,40}$/),
  quantity: z.int32().positive(),
});
const OrderParams = z.object({ id: z.coerce.number().pipe(z.int32().positive()) });

interface Route {
  method: 'get' | 'post';
  path: string;
  status: number;
  handle: () => Promise<unknown>;
}

/** The whole API. No handler takes a request, so any framework can serve them. */
export const routes: Route[] = [
  {
    method: 'post',
    path: '/orders',
    status: 201,
    async handle() {
      await useUserOrThrow();
      return placeOrder(await readValidatedBody(NewOrder));
    },
  },
  {
    method: 'get',
    path: '/orders/:id',
    status: 200,
    handle: () => findOrder(useValidatedParams(OrderParams).id),
  },
];
