import { misuse } from '../util/checks';

/** What a hook is, apart from its state in any context. */
export interface Definition {
  readonly name: string;
  readonly key: symbol;
  readonly data: (() => unknown) | undefined;
  readonly dispose: ((state: unknown) => unknown) | undefined;
  readonly scope: 'context' | 'process';
  readonly sensitive: boolean;
  /** Sets a built-in hook apart in the rules for a lost context. */
  role?: 'logging' | 'propagated' | 'database' | undefined;
  /** Whether `data` has run, and has never given a promise. */
  isSync?: boolean | undefined;
}

/** A function that `withHook` and `mockHook` accept, with the type of its state. */
export interface Stateful<State> {
  /** For the compiler only: never set. */
  readonly '~state'?: State;
  /** The same in a tuple, from which `undefined` is inferred too. */
  readonly '~states'?: [State];
}

const DEFINITION = Symbol.for('hookscope.definition');

/** Ties a function to a definition, so that `withHook` and `mockHook` can find it. */
export function define<Use extends object>(use: Use, definition: Definition): Use {
  return Object.defineProperty(use, DEFINITION, { value: definition });
}

/**
 * Lets `use` stand for `hook` in `withHook` and `mockHook`. For a built-in hook, in place of an
 * `execute`: it calls no other hook, so needs no check for cycles.
 */
export function shareDefinition<Use extends object>(hook: unknown, use: Use): Use {
  return define(use, definitionOf(hook));
}

export function definitionOf(use: unknown, caller = 'hookscope'): Definition {
  const definition = (use as { [DEFINITION]?: Definition } | null | undefined)?.[DEFINITION];
  if (definition) return definition;
  throw misuse(
    `${caller} needs a hook with a state of its own: the useX of \`const [useX] = createHook(…)\`. ` +
      'A hook such as useBearerToken has none, so pass the hook that it reads: useHeaders.',
  );
}

/** Gives the hook of a pair its role. */
export function withRole<Pair extends [unknown, unknown]>(
  role: Definition['role'] & string,
  pair: Pair,
): Pair {
  definitionOf(pair[0]).role = role;
  return pair;
}
