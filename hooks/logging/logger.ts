import { format } from 'node:util';
import { invalid, isObject, keyOf, type KeyArguments } from '../../src/util/checks';
import { hasHookContext } from '../../src/context/context';
import { createHook } from '../../src/hook/create-hook';
import { withRole } from '../../src/shared/definition';
import { nearest, runWithin, storage } from '../../src/shared/frames';
import { singleton } from '../../src/shared/singleton';
import { peekState } from '../../src/hook/state';
import type { Hook, SettableUpdater } from '../../src/hook/types';
import { useRequestId } from '../request/id';
import { isError, logLine } from './line';

type LogFields = Record<string, unknown>;
type Level = 'debug' | 'info' | 'warn' | 'error';

/** The default logger. Each method takes a message or an error, and fields or an error. */
export type Logger = Record<Level, (message: unknown, fields?: unknown) => void>;

const NO_FIELDS = singleton('logger.noFields', (): LogFields => ({}));

const [useFields, updateFields] = createHook({
  name: 'addLogFields',
  key: 'hookscope.logFields',
  data: () => NO_FIELDS,
});

const addedFields = (): LogFields => peekState(useFields) ?? NO_FIELDS;

/** Adds fields to the later log lines of this context. */
export function addLogFields(fields: object): void {
  if (!isObject(fields)) throw invalid('The argument of addLogFields', 'an object', fields);
  updateFields((current) => ({ ...current, ...fields }));
}

/** The request id and the added fields, for pino's `mixin`. `{}` outside a context. */
export function getLogFields(): Record<string, unknown> {
  return hasHookContext() ? { ...addedFields(), requestId: useRequestId() } : {};
}

/**
 * A logger that writes one JSON line to the console, with the request id and the added fields.
 *
 * @example
 * useLogger().info('Order placed', { orderId });
 */
export const useLogger: Hook<Logger> = withRole(
  'logging',
  createHook({
    name: 'useLogger',
    key: 'hookscope.logger',
    data(): Logger {
      // A logger stays with its context, even if it is called from a callback that has lost it.
      const home = nearest('context', storage.getStore());
      const method = (level: Level): Logger[Level] => {
        return (message, fields) => {
          if (home) runWithin(home, () => write(level, message, fields));
          else write(level, message, fields);
        };
      };
      return {
        debug: method('debug'),
        info: method('info'),
        warn: method('warn'),
        error: method('error'),
      };
    },
  }),
)[0];

function write(level: Level, first: unknown, second: unknown): void {
  // Fields may come first, as they do for pino.
  const fieldsFirst = isObject(first) && (typeof second === 'string' || !isError(first));
  const [text, fields] = fieldsFirst ? [second ?? '', first] : [first, second];
  const message = isError(text)
    ? String(text.message)
    : typeof text === 'string'
      ? text
      : format('%O', text);
  const head = { time: new Date().toISOString(), level, requestId: useRequestId(), message };
  console[level](
    logLine(head, addedFields(), isError(text) ? { error: text } : {}, asFields(fields)),
  );
}

function asFields(value: unknown): object {
  if (isError(value)) return { error: value };
  return isObject(value) ? value : { value };
}

/**
 * A hook that gives a child of `base` with the request id and the added fields. For pino, winston
 * or anything with `child()`. A logger given to the updater is returned as it is. Hooks with the
 * same `key` share their logger, also across copies of a module.
 */
export function createLoggerHook<Base extends { child(fields: LogFields): unknown }>(
  base: Base,
  ...options: KeyArguments
): [Hook<Base>, SettableUpdater<Base>] {
  if (typeof base?.child !== 'function') {
    throw invalid('The argument of createLoggerHook', 'a logger with a child() method', base);
  }
  const key = keyOf('createLoggerHook', options);
  interface Child {
    logger: Base;
    requestId: string;
    fields: LogFields;
  }
  // From a context's first child to its latest: a child's fields are fixed when it is made.
  const makeMap = (): WeakMap<Base, Child> => new WeakMap();
  const latest = key ? singleton(`logger.children.${key}`, makeMap) : makeMap();

  const makeChild = (): Child => {
    const [requestId, fields] = [useRequestId(), addedFields()];
    return { logger: base.child({ ...fields, requestId }) as Base, requestId, fields };
  };

  return withRole(
    'logging',
    createHook({
      name: 'useLogger',
      key,
      data(): Base {
        const child = makeChild();
        latest.set(child.logger, child);
        return child.logger;
      },
      execute(first): Base {
        let child = latest.get(first);
        if (!child) return first;
        if (child.requestId !== useRequestId() || child.fields !== addedFields()) {
          latest.set(first, (child = makeChild()));
        }
        return child.logger;
      },
    }),
  );
}
