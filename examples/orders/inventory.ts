import { createHook } from 'hookscope';
import { useDb } from './database';

export class Inventory {
  /** Takes goods from the stock, and says whether there were enough. */
  async take(sku: string, quantity: number): Promise<boolean> {
    const { rowCount } = await useDb().query(
      'UPDATE stock SET quantity = quantity - $2 WHERE sku = $1 AND quantity >= $2',
      [sku, quantity],
    );
    return rowCount === 1;
  }
}

export const [useInventory, updateInventory] = createHook({
  name: 'useInventory',
  data: () => new Inventory(),
});
