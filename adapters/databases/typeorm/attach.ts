import type { Handles } from '../../../hooks/transactions/driver';
import { singleton } from '../../../src/shared/singleton';
import { misuse } from '../../../src/util/checks';
import { wrapMethod, type Method } from '../../../src/util/methods';
import type { Builder, DataSource, Manager, QueryRunner } from './types';

/** The DataSource of one driver, and the hooks that have been made with that driver. */
export interface Attachment {
  source: DataSource | undefined;
  readonly hooks: Handles<Manager>[];
}

/** Gives the manager that a query should use now. It has a runner if it is a transaction's. */
type UseManager = () => Manager;

/** The methods of a manager that send no query. */
const QUIET =
  /^(constructor|create|createQueryBuilder|merge|hasId|getId|(get\w*|with)Repository|release)$/;

// A module that is loaded twice attaches one DataSource to two drivers.
const attachments = singleton('typeorm.attached', () => new WeakMap<object, Set<Attachment>>());

export function attach(attachment: Attachment, source: DataSource): DataSource {
  const last = attachment.source;
  if (last !== source && (last?.isInitialized || last?.isInitializing)) {
    throw misuse(
      'attach was given a second DataSource while the first is open. Await destroy() of the ' +
        'first, or make a driver for each.',
    );
  }
  attachment.source = source;
  if (!attachments.has(source)) {
    attachments.set(source, new Set());
    followSource(source, () => useManager(source));
  }
  attachments.get(source)!.add(attachment);
  return source;
}

function useManager(source: DataSource): Manager {
  const present = [...attachments.get(source)!].filter((each) => each.source === source);
  if (present.length === 0)
    throw misuse('attach has replaced this DataSource. Use the new one, or attach this one again.');
  const hooks = present.flatMap((each) => each.hooks);
  const open = hooks.filter(({ peek }) => peek().queryRunner);
  const managers = new Set((open.length > 0 ? open : hooks).map(({ use }) => use()));
  if (managers.size <= 1) return [...managers][0] ?? source.manager;
  throw misuse(
    'An attached DataSource is in the transactions of two hooks at once. Give both the same key.',
  );
}

function followSource(source: DataSource, use: UseManager): void {
  followManager(source.manager, use);
  wrapMethod(source, 'createEntityManager', ([runner], call) =>
    runner ? call() : followManager(call() as Manager, use),
  );
  wrapMethod(source, 'createQueryBuilder', (_, call) => followLater(call() as Builder, use));
  wrapMethod(source, 'query', async ([text, parameters, runner], call) =>
    call([text, parameters, runner ?? use().queryRunner]),
  );
}

/** It stays TypeORM's own object, with no runner, so its repositories keep no transaction. */
function followManager(manager: Manager, use: UseManager): Manager {
  const members = Object.getOwnPropertyDescriptors(Object.getPrototypeOf(manager));
  for (const [name, { value }] of Object.entries(members)) {
    if (typeof value !== 'function' || QUIET.test(name)) continue;
    wrapMethod(manager, name, (args, call) => {
      let present: Manager;
      try {
        present = use();
      } catch (error) {
        return Promise.reject(error);
      }
      return present.queryRunner
        ? (Reflect.get(present, name) as Method).apply(present, args)
        : call();
    });
  }
  return manager;
}

/** A builder with no runner asks its DataSource for one when it is run. This one then gets the transaction's. */
export function followLater(builder: Builder, use: UseManager): Builder {
  if (builder.queryRunner) return builder;
  const name = Object.hasOwn(builder, 'dataSource') ? 'dataSource' : 'connection';
  const source = builder[name]!;
  function createQueryRunner(mode?: unknown): QueryRunner {
    const { queryRunner } = use();
    if (!queryRunner) return source.createQueryRunner(mode);
    // The builder releases what it has asked for.
    return Object.create(queryRunner, { release: { value: async () => {} } }) as QueryRunner;
  }
  builder[name] = Object.create(source, { createQueryRunner: { value: createQueryRunner } });
  return builder;
}
