import { singleton } from '../../src/shared/singleton';
import { misuse } from '../../src/util/checks';
import type { Method } from '../../src/util/methods';
import { createMark } from './shared/marks';
import type { Run, Session } from './shared/session';

/**
 * A client or a transaction. The members with an underscore are internal. An extension would be the
 * public way to see each query, but it changes what `$parent` is for the application's extensions,
 * and misses the queries that they send through that.
 */
export interface Handle {
  /** The `provider` of the schema. */
  readonly _activeProvider?: string;
  /** What every extended client and every transaction inherits from. */
  readonly _originalClient: Handle;
  readonly _extensions: { isEmpty(): boolean };
  /** Sends an operation, after all extensions. */
  _executeRequest(request: Request): Promise<unknown>;
  _createPrismaPromise(send: (transaction?: Transaction) => object): Required<Operation>;
  readonly $extends: unknown;
  $transaction(run: (tx: Handle) => Promise<unknown>, options?: object): Promise<unknown>;
  /** MongoDB has none. */
  $queryRawUnsafe?(text: string): Promise<unknown>;
}

interface Transaction {
  readonly kind: 'itx' | 'batch';
  /** A batch is sent when each of its operations has called `then`. */
  readonly lock?: PromiseLike<unknown>;
}

interface Request {
  readonly model?: string;
  readonly args: unknown;
  readonly transaction?: Transaction;
}

interface Operation {
  /** Sends it in `transaction`, else in that of its handle. */
  requestTransaction?(transaction?: Transaction): unknown;
}

const sessions = createMark<Session>('prisma.session');
const watched = singleton('prisma.watched', () => new WeakSet<Handle>());

/** Passes the operations of our transactions through their sessions. Any other is left alone. */
export function watch({ _originalClient: client }: Handle): void {
  if (typeof client?._executeRequest !== 'function')
    throw misuse('prismaTransactions does not support this version of Prisma. Use 5, 6 or 7.');
  if (watched.has(client)) return;
  watched.add(client);
  const execute = client._executeRequest;
  // Not `wrapMethod`, which does not show `this`.
  function send(this: Handle, request: Request): Promise<unknown> {
    const asked = request.transaction;
    const transaction = asked?.kind === 'batch' ? transactionOf(this) : asked;
    const session = transaction && sessions.get(transaction);
    if (!session) return execute.call(this, request);
    if (transaction !== asked) {
      // With extensions, Prisma itself takes a transaction's operation out of the caller's batch.
      if (!this._extensions.isEmpty()) return Promise.reject(batchError());
      void asked!.lock!.then();
      request = { ...request, transaction };
    }
    const text = request.model ? '' : textOf(request.args);
    return session.send(text, () => execute.call(this, request));
  }
  Object.defineProperty(client, '_executeRequest', {
    value: send as Method,
    writable: true,
    configurable: true,
  });
}

/** Its `$transaction` is a savepoint, also with an array. */
export function createHandle(tx: Handle, session: Session): object {
  const transaction = transactionOf(tx)!;
  sessions.set(transaction, session);
  function $transaction(work: Run | Operation[], options?: { isolationLevel?: string }): unknown {
    const run = Array.isArray(work) ? () => sendInOrder(work, transaction) : work;
    return session.nest(handle, run, options?.isolationLevel);
  }
  // What is set on `tx` would be set on the client.
  const handle: object = Object.create(tx, { $transaction: { value: $transaction } });
  return handle;
}

function transactionOf(handle: Handle): Transaction | undefined {
  let own: Transaction | undefined;
  handle
    ._createPrismaPromise((transaction) => {
      own = transaction;
      return { then() {} };
    })
    .requestTransaction();
  return own;
}

/** Also the operations that the client has made are sent in `transaction`. */
async function sendInOrder(operations: Operation[], transaction: Transaction): Promise<unknown[]> {
  const results = [];
  for (const operation of operations)
    results.push(await (operation?.requestTransaction?.(transaction) ?? operation));
  return results;
}

/** The text of a raw query, which is the first of its arguments or a template. */
function textOf(args: unknown): string {
  const text: unknown = Array.isArray(args) ? args[0] : Object(args).sql;
  return typeof text === 'string' ? text : '';
}

function batchError(): Error {
  return misuse(
    "An extension has put a query of withTransaction in the client's $transaction([…]), which " +
      'runs on another connection. For row-level security, give createTransactionHook the option ' +
      '"settings" in place of the extension.',
  );
}
