import './adapters/on-import';

export { bindHookContext } from './src/binding/bind';
export { bindCallbacks } from './src/binding/bind-callbacks';
export { onCleanup, waitUntil } from './src/context/cleanup';
export { configureHooks, type HooksConfig } from './src/rules/config';
export {
  createHookContext,
  hasHookContext,
  runHookContext,
  type HookContext,
} from './src/context/context';
export { createHook } from './src/hook/create-hook';
export { drainHookContexts } from './src/context/drain';
export { HookError, type HookErrorCode } from './src/util/errors';
export { runInGlobalContext } from './src/context/global-context';
export type { Hook, HookOptions, HookUpdater, SettableUpdater } from './src/hook/types';
export { useOutcome } from './src/context/outcome';
export type { Outcome } from './src/shared/outcome';
export { withHook } from './src/hook/with-hook';

export { useAbortSignal } from './hooks/request/abort-signal';
export { readBody, updateBody, useBody } from './hooks/body/body';
export { getCount, resetAllCounts, resetCount, updateCount, useCount } from './hooks/state/count';
export {
  UnauthorizedError,
  ValidationError,
  type ValidationIssue,
} from './hooks/request/client-errors';
export {
  updateHeaders,
  updateHeaders as configureHeadersHook,
  updateHeaders as setHeaders,
  useAuthorizationHeader,
  useBearerToken,
  useCookies,
  useHeaders,
} from './hooks/request/headers';
export {
  addLogFields,
  createLoggerHook,
  getLogFields,
  useLogger,
  type Logger,
} from './hooks/logging/logger';
export { logOutcome } from './hooks/logging/outcome';
export { exportContext, importContext, type ContextCarrier } from './hooks/propagation/carrier';
export { createPropagatedHook } from './hooks/propagation/propagated-hook';
export {
  updateParams,
  updateQuery,
  updateRequest,
  useParams,
  useQuery,
  useRequest,
  useRoute,
} from './hooks/request/details';
export { updateRequestId, useRequestId } from './hooks/request/id';
export type { RequestDetails, RequestHeaders } from './hooks/request/current';
export { resetGlobalContext } from './hooks/state/reset';
export type { StateInfo } from './hooks/state/snapshots';
export {
  resetState,
  updateState,
  useState,
  useStateValue,
  type HookState,
} from './hooks/state/state';
export type { TransactionDriver } from './hooks/transactions/driver';
export { createTransactionHook } from './hooks/transactions/transactions';
export type {
  TransactionHooks,
  TransactionOptions,
  Transactions,
} from './hooks/transactions/types';
export { createUserHook, type UserHooks } from './hooks/user';
export {
  readValidatedBody,
  useValidatedBody,
  useValidatedParams,
  useValidatedQuery,
} from './hooks/validation/validation';

export { hooksMiddleware, type HooksMiddleware } from './adapters/middleware';
export type { AdapterOptions } from './adapters/lifecycle/options';
