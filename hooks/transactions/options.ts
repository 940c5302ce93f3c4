import { isDeepStrictEqual } from 'node:util';
import { anything, checkOptions, isObject, oneOf, wholeNumber } from '../../src/util/checks';
import { HookError } from '../../src/util/errors';
import { throwOrWarn } from '../../src/rules/loss';
import { hasEnded, type Scope } from './scope';

/** From the weakest to the strongest. */
export const ISOLATION_LEVELS = [
  'read uncommitted',
  'read committed',
  'repeatable read',
  'serializable',
] as const;

/** The level that a library's own spelling means, such as `'READ COMMITTED'` or `'ReadCommitted'`. */
export function toIsolationLevel(spelling: unknown): (typeof ISOLATION_LEVELS)[number] | undefined {
  const letters = typeof spelling === 'string' && spelling.toLowerCase().replace(/[ _]/, '');
  return ISOLATION_LEVELS.find((level) => level.replace(' ', '') === letters);
}

const CALL_RULES = {
  propagation: oneOf('join', 'new', 'savepoint', 'none', 'mandatory', 'never'),
  options: anything,
  retries: wholeNumber('further attempts', 0),
};

export function checkCall(caller: string, call: unknown): void {
  checkOptions(caller, call, CALL_RULES);
}

/** `defaults`, but for the options that a call names. */
export function mergeOptions(defaults: unknown, asked: unknown): unknown {
  if (!isObject(defaults) || !isObject(asked)) return asked === undefined ? defaults : asked;
  const named = Object.entries(asked).filter(([, value]) => value !== undefined);
  return { ...defaults, ...Object.fromEntries(named) };
}

/** Options take effect only when a transaction starts, so a call that joins one cannot have others. */
export function checkJoin(asked: unknown, open: unknown): void {
  if (asked === undefined || isDeepStrictEqual(asked, open)) return;
  const given = isObject(open) ? open : {};
  const lacking = isObject(asked)
    ? Object.keys(asked).filter((name) => !satisfies(name, given[name], asked[name]))
    : ['options'];
  if (lacking.length === 0) return;
  throwOrWarn(
    'HOOK_TRANSACTION_OPTIONS',
    'withTransaction',
    `withTransaction asks for ${lacking.join(' and ')} that the open transaction was not started ` +
      "with. Give the outer call the same options, or this one propagation 'new'.",
  );
}

function satisfies(name: string, given: unknown, asked: unknown): boolean {
  if (asked === undefined || isDeepStrictEqual(given ?? false, asked)) return true;
  const rank = (level: unknown): number => ISOLATION_LEVELS.indexOf(toIsolationLevel(level)!);
  return name === 'isolationLevel' && rank(asked) >= 0 && rank(given) >= rank(asked);
}

export function checkPropagation(propagation: string, scope: Scope<unknown> | undefined): void {
  const code = 'HOOK_TRANSACTION_PROPAGATION';
  if (propagation === 'mandatory' && !scope) {
    throw new HookError(
      code,
      "Propagation 'mandatory' found no transaction. Call it inside withTransaction.",
    );
  }
  if (propagation === 'never' && scope && !hasEnded(scope)) {
    throw new HookError(
      code,
      "Propagation 'never' found a transaction. Call it outside, or from afterCommit(fn).",
    );
  }
}
