import { configureHooks, createTransactionHook, createUserHook } from 'hookscope';
import { typeormTransactions } from 'hookscope/typeorm';

configureHooks({ strict: true });

export const driver = typeormTransactions();
export const transactions = createTransactionHook(driver);
export const { Transactional } = transactions;

/** The guard sets the user. */
export const { useUserOrThrow, updateUser } = createUserHook<{ id: string }>(() => undefined);
