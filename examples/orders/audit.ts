import { useRequestId } from 'hookscope';
import { useUserOrThrow } from './auth';
import { useDb } from './database';

/** Records who did what, in the transaction of the deed. */
export async function audit(action: string): Promise<void> {
  const user = await useUserOrThrow();
  await useDb().query('INSERT INTO audit (action, user_id, request_id) VALUES ($1, $2, $3)', [
    action,
    user.id,
    useRequestId(),
  ]);
}
