/** The stable codes of the library's errors. */
export type HookErrorCode =
  | 'HOOK_INVALID_ARGUMENT'
  | 'HOOK_CYCLE'
  | 'HOOK_NO_CONTEXT'
  | 'HOOK_CONTEXT_CLOSED'
  | 'HOOK_CONTEXT_CROSSED'
  | 'HOOK_CAPTIVE_DEPENDENCY'
  | 'HOOK_NO_REQUEST'
  | 'HOOK_UNAUTHORIZED'
  | 'HOOK_VALIDATION_FAILED'
  | 'HOOK_ASYNC_SCHEMA'
  | 'HOOK_BODY_NOT_READ'
  | 'HOOK_BODY_CONSUMED'
  | 'HOOK_BODY_MALFORMED'
  | 'HOOK_BODY_TOO_LARGE'
  | 'HOOK_BODY_UNSUPPORTED'
  | 'HOOK_TRANSACTION_ENDED'
  | 'HOOK_TRANSACTION_ABORTED'
  | 'HOOK_TRANSACTION_MISSED'
  | 'HOOK_TRANSACTION_OPTIONS'
  | 'HOOK_TRANSACTION_OVERLAP'
  | 'HOOK_TRANSACTION_PROPAGATION'
  | 'HOOK_TRANSACTION_SETTINGS'
  | 'HOOK_BAGGAGE_TOO_LARGE'
  | 'HOOK_CARRIER_UNREADABLE';

/** The base of every error that the library throws. `instanceof` holds across copies of the package. */
export class HookError extends Error {
  override name = 'HookError';
  readonly code: HookErrorCode;

  constructor(code: HookErrorCode, message: string, options?: { cause?: unknown }) {
    super(message, options);
    this.code = code;
  }
}

/** Makes `instanceof errorClass` hold for what the same class of another copy has made. */
export function brand(errorClass: { prototype: object }, name: string): void {
  const mark = Symbol.for(`hookscope.error.${name}`);
  Object.defineProperty(errorClass.prototype, mark, { value: true });
  Object.defineProperty(errorClass, Symbol.hasInstance, {
    value(this: unknown, value: unknown): boolean {
      // Subclasses inherit this method, and must not claim their parent's instances.
      if (this !== errorClass) return Function.prototype[Symbol.hasInstance].call(this, value);
      return typeof value === 'object' && value !== null && mark in value;
    },
  });
}

brand(HookError, 'HookError');
