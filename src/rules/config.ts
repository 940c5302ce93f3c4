import { inspect } from 'node:util';
import { aBoolean, aFunction, checkOptions, oneOf } from '../util/checks';
import { processState } from '../shared/process-state';
import { emitWarning } from './warnings';

/** The process-wide settings. */
export interface HooksConfig {
  /** What a hook does when it is used outside any context. Default: `'warn'`. */
  fallback?: 'warn' | 'allow' | 'throw' | undefined;
  /** Throw where a lost or closed context would give a warning. Default: false. */
  strict?: boolean | undefined;
  /** Receives the errors that have no caller to reach. Default: a process warning. */
  onError?: ((error: unknown) => unknown) | undefined;
}

/**
 * Changes the settings that are named. A setting given as `undefined` returns to its default.
 *
 * @example
 * configureHooks({ strict: true });
 */
export function configureHooks(config: HooksConfig): void {
  checkOptions('configureHooks', config, {
    fallback: oneOf('warn', 'allow', 'throw'),
    strict: aBoolean,
    onError: aFunction,
  });
  if ('fallback' in config) processState.fallback = config.fallback ?? 'warn';
  if ('strict' in config) processState.strict = config.strict ?? false;
  if ('onError' in config) processState.onError = config.onError;
}

/** Hands over an error that has no caller to reach. Never throws. */
export function reportError(error: unknown): void {
  const { onError } = processState;
  if (!onError) return warn(error);
  new Promise((resolve) => resolve(onError(error))).catch((failure: unknown) => {
    warn(error);
    warn(failure);
  });
}

function warn(error: unknown): void {
  const detail = inspect(error);
  const message = `An error had no caller to reach: ${detail.split('\n', 1)[0]}`;
  emitWarning(
    'HOOK_UNHANDLED_ERROR',
    message,
    `${detail}\nHandle these with configureHooks({ onError }).`,
  );
}
