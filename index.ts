export { bindHookContext } from './src/bind';
export { onCleanup, waitUntil } from './src/cleanup';
export { configureHooks, type HooksConfig } from './src/config';
export { createHookContext, hasHookContext, runHookContext, type HookContext } from './src/context';
export { createHook, type Hook, type HookOptions, type HookUpdater } from './src/create-hook';
export { HookError, type HookErrorCode } from './src/errors';
export { resetGlobalContext, runInGlobalContext } from './src/global-context';
export type { StateInfo } from './src/snapshots';
export { withHook } from './src/with-hook';

export { useAbortSignal } from './hooks/abort-signal';
export { readBody, updateBody, useBody } from './hooks/body';
export { getCount, resetAllCounts, resetCount, updateCount, useCount } from './hooks/count';
export { UnauthorizedError, ValidationError, type ValidationIssue } from './hooks/errors';
export {
  updateHeaders,
  updateHeaders as configureHeadersHook,
  updateHeaders as setHeaders,
  useAuthorizationHeader,
  useBearerToken,
  useCookies,
  useHeaders,
} from './hooks/headers';
export {
  addLogFields,
  createLoggerHook,
  getLogFields,
  useLogger,
  type Logger,
} from './hooks/logger';
export {
  createPropagatedHook,
  exportContext,
  importContext,
  type ContextCarrier,
} from './hooks/propagation';
export {
  updateParams,
  updateQuery,
  updateRequest,
  useParams,
  useQuery,
  useRequest,
} from './hooks/request';
export { updateRequestId, useRequestId } from './hooks/request-id';
export type { RequestDetails, RequestHeaders } from './hooks/request-source';
export { resetState, updateState, useState, type HookState } from './hooks/state';
export type { TransactionDriver } from './hooks/transaction-driver';
export {
  createTransactionHook,
  type TransactionOptions,
  type Transactions,
} from './hooks/transactions';
export { createUserHook, type UserHooks } from './hooks/user';
export {
  readValidatedBody,
  useValidatedBody,
  useValidatedParams,
  useValidatedQuery,
} from './hooks/validation';

export { hooksMiddleware, type HooksMiddleware } from './adapters/middleware';
export type { AdapterOptions } from './adapters/lifecycle/options';
