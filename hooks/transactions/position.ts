import { createHook } from '../../src/hook/create-hook';
import { peekState } from '../../src/hook/state';
import type { Hook } from '../../src/hook/types';
import { override } from '../../src/hook/with-hook';
import { withRole } from '../../src/shared/definition';
import { singleton } from '../../src/shared/singleton';
import { runEagerly } from '../../src/util/promises';
import { hasEnded, type Scope } from './scope';

/** Where the running code stands. */
export interface Position<Tx> {
  /** The transaction that it sees. */
  readonly scope?: Scope<Tx> | undefined;
  /** The innermost one around it, also if it has stepped out with `'none'`. */
  readonly innermost?: Scope<Tx> | undefined;
  /** Whether it has asked for `'none'`, and so may query without the settings. */
  readonly isExempt?: boolean;
}

/** Keeps track of the running code's position, for all transaction hooks with one key. */
export class Positions<Tx> {
  readonly use: Hook<Position<Tx>>;
  /** While a test transaction is open, its scope stands in for the client. */
  readonly test: { scope?: Scope<Tx> | undefined };

  constructor(name: string | undefined) {
    const key = name && `hookscope.transaction.${name}`;
    const data = (): Position<Tx> => ({});
    [this.use] = withRole('database', createHook({ name: 'useDb', key, data }));
    this.test = key ? singleton(key, () => ({})) : {};
  }

  /** In a test, all runs on one connection: outside a transaction means in the innermost live one. */
  standIn({ innermost }: Position<Tx>): Scope<Tx> | undefined {
    if (!this.test.scope) return undefined;
    while (hasEnded(innermost)) innermost = innermost?.parent;
    return innermost ?? this.test.scope;
  }

  /** The scope whose connection the running code would use. */
  readonly scopeAt = (position = peekState(this.use) ?? {}): Scope<Tx> | undefined =>
    position.scope ?? this.standIn(position);

  run<Result>(position: Position<Tx>, fn: () => Result): Promise<Awaited<Result>> {
    const { scope } = position;
    return override(this.use, position, () => runEagerly(fn), scope && (() => hasEnded(scope)));
  }

  runIn<Result>(scope: Scope<Tx>, fn: () => Result): Promise<Awaited<Result>> {
    return this.run({ scope, innermost: scope }, fn);
  }
}
