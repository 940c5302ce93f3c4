import {
  withTraits,
  type DriverTraits,
  type TransactionDriver,
} from '../../../hooks/transactions/driver';
import { ISOLATION_LEVELS, toIsolationLevel } from '../../../hooks/transactions/options';
import { checkOptions, invalid, isObject, oneOf, type Rule } from '../../../src/util/checks';
import { reportError } from '../../../src/rules/config';
import type { Dialect } from '../sql/dialect';
import { Session, sessionOf, type Run } from './session';

export type IsolationLevel =
  'read uncommitted' | 'read committed' | 'repeatable read' | 'serializable';

/** The option that every packaged driver takes, also in the `Spelling` of its library. */
export interface IsolationOptions<Spelling = never> {
  isolationLevel?: IsolationLevel | Spelling | undefined;
}

export const isolation = { isolationLevel: oneOf(...ISOLATION_LEVELS) };
export const anAccessMode = oneOf('read only', 'read write');

/** What differs from one library to the next. */
export interface Library<Client, Options> extends DriverTraits {
  /** The name of the driver's function. */
  readonly name: string;
  /** What its client is called. */
  readonly expected: string;
  isClient(value: Partial<Client>): boolean;
  /** Throws for a client that cannot start transactions of its own. */
  checkClient?(client: Client): void;
  /** The handle outside a transaction, if that is not the client. */
  outside?(client: Client): unknown;
  dialect(client: Client): Dialect;
  /** The options that this client can apply. */
  rules(client: Client): Record<string, Rule>;
  /** Has the library run `session.work` in a transaction. */
  begin(client: Client, session: Session, options: Options): PromiseLike<unknown>;
  /** Takes the place of the check before a commit or a release. */
  verify?(tx: object, session: Session): Promise<void> | undefined;
  /** Takes the place of the SAVEPOINT statements. */
  savepoint?(tx: object, run: Run, session: Session): Promise<unknown> | undefined;
}

export function checkedClient<Client, Options>(
  library: Library<Client, Options>,
  subject: string,
  value: unknown,
  remedy = '',
): Client {
  if (!library.isClient(Object(value))) throw invalid(subject, library.expected + remedy, value);
  library.checkClient?.(value as Client);
  return value as Client;
}

/** The driver for a client of `library`, or for a function that gives one. */
export function createDriver<Client, Options, Driver>(
  library: Library<Client, Options>,
  given: unknown,
): Driver {
  const { name } = library;
  const subject = `The result of the function given to ${name}`;
  let getClient = (): Client => checkedClient(library, subject, Object(given)());
  if (typeof given !== 'function' || library.isClient(Object(given))) {
    const remedy = ', or a function that gives one';
    const client = checkedClient(library, `The argument of ${name}`, given, remedy);
    getClient = () => client;
  }

  const driver: TransactionDriver<unknown, object, Options> = {
    client: () => (library.outside ? library.outside(getClient()) : getClient()),
    async transaction(outside, run, asked) {
      const client = library.outside ? getClient() : (outside as Client);
      const options = (asked === undefined ? {} : respell(asked)) as Options;
      if (asked !== undefined)
        checkOptions(`a transaction of ${name}`, options, library.rules(client));
      const session = new Session(run, library.dialect(client));
      try {
        return await library.begin(client, session, options);
      } catch (error) {
        // A hook of the library has failed after the commit, which stands.
        if (session.commit !== 'answered') throw error;
        return reportError(error);
      } finally {
        session.close();
      }
    },
    savepoint(tx, run) {
      const session = sessionOf(tx);
      return library.savepoint?.(tx, run, session) ?? session.savepoint(tx, run);
    },
    verify: (tx) =>
      library.verify ? library.verify(tx, sessionOf(tx)) : sessionOf(tx).verify(false),
  };
  const postgres: DriverTraits['postgres'] = {
    isUsed: () => library.dialect(getClient()) === 'postgres',
    query: (tx, text) => sessionOf(tx as object).query(text),
  };
  return withTraits(driver, { ...library, postgres }) as Driver;
}

function respell(options: unknown): unknown {
  const isolationLevel = isObject(options) && toIsolationLevel(options.isolationLevel);
  return isolationLevel ? Object.assign({}, options, { isolationLevel }) : options;
}
