import { setTimeout as sleep } from 'node:timers/promises';
import { createHook, useCount } from 'hookscope';
import { useDb } from './database';

/** Work that the client need not wait for. The pause stands for a mail server. */
export const [useReceipts, updateReceipts] = createHook({
  name: 'useReceipts',
  data: () => ({
    async send(orderId: number): Promise<void> {
      await sleep(200);
      await useDb().query('INSERT INTO receipts VALUES ($1)', [orderId]);
      useCount('receipt');
    },
  }),
});
