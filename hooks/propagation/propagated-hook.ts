import { createHook } from '../../src/hook/create-hook';
import { peekState } from '../../src/hook/state';
import type { Hook, SettableUpdater } from '../../src/hook/types';
import { withRole } from '../../src/shared/definition';
import { singleton } from '../../src/shared/singleton';
import { aFunction, aToken, checkOptions, invalid } from '../../src/util/checks';
import { ValidationError } from '../request/client-errors';
import { aSchema, outputOf, type Schema } from '../validation/schema';
import type { Member } from './baggage';

/** What `createPropagatedHook` takes. */
interface PropagatedHookOptions<Value> {
  /** The value's name in the `baggage` header. */
  key: string;
  /** Turns the received text into the value. Without it, the value is the text. */
  schema?: Schema<Value> | undefined;
  /** Turns the value into text. Default: `String`. */
  serialize?: ((value: Value) => string) | undefined;
}

export interface Propagated {
  readonly use: Hook<unknown>;
  readonly update: (next: unknown) => void;
  readonly parse: (text: string) => unknown;
  readonly serialize: (value: unknown) => string;
  /** Whether its own functions can write `null` and read it back. */
  readonly carriesNull?: boolean;
}

export const propagated = singleton('propagated', () => new Map<string, Propagated>());

/** The imported members that no hook had claimed. They pass through. */
export const [useForeign, updateForeign] = createHook({
  name: 'importContext',
  key: 'hookscope.baggage',
  data: (): Member[] => [],
});

/**
 * A hook whose value `exportContext` passes on to other processes. `undefined` until it is set.
 *
 * @example
 * const [useTenant, updateTenant] = createPropagatedHook({ key: 'tenant' });
 */
export function createPropagatedHook<Value = string>(
  // Without a schema the received value is text, so no other type would be true.
  options: PropagatedHookOptions<Value> & ([Value] extends [string] ? unknown : { schema: object }),
): [Hook<Value | undefined>, SettableUpdater<Value | undefined>] {
  const rules = { key: aToken, schema: aSchema, serialize: aFunction };
  checkOptions('createPropagatedHook', options, rules, ['key']);
  const { key, schema, serialize = String } = options;
  if (key.includes('%')) throw invalid('The key of a propagated hook', aToken[0], key);

  const parse = (text: string): Value => (schema ? validate(key, schema, text) : (text as Value));
  const [use, update] = withRole(
    'propagated',
    createHook({
      name: `the propagated hook "${key}"`,
      key: `hookscope.baggage.${key}`,
      data(): Value | undefined {
        // A hook of a module that is loaded after the import still gets its value.
        const member = peekState(useForeign)?.findLast((foreign) => foreign.key === key);
        return member && parse(member.value);
      },
    }),
  );
  propagated.set(key, {
    use,
    update,
    parse,
    serialize,
    carriesNull: Boolean(schema && options.serialize),
  } as Propagated);
  return [use, update];
}

function validate<Value>(key: string, schema: Schema<Value>, text: string): Value {
  try {
    const remedy = `Give the propagated hook "${key}" a synchronous schema that reports bad text as an issue`;
    return outputOf(schema['~standard'].validate(text), 'baggage', remedy);
  } catch (error) {
    if (!(error instanceof ValidationError)) throw error;
    const issues = error.issues.map(({ path, message }) => ({
      path: path ? `${key}.${path}` : key,
      message,
    }));
    throw new ValidationError(issues, 'baggage');
  }
}
