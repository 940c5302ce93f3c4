import type { TransactionDriver } from './driver';
import type { Surroundings } from './guard';
import type { Scope } from './scope';

/** What `beginTestTransaction` needs. While `scope` is set, it stands in for the client. */
export interface TestSeam<Client = unknown, Tx = unknown, Options = unknown> extends Partial<
  Pick<Surroundings<Tx>, 'current' | 'nest'>
> {
  readonly driver: TransactionDriver<Client, Tx, Options>;
  scope?: Scope<Tx> | undefined;
}

export const TEST_SEAM = Symbol.for('hookscope.testBench');
