import { HookError } from './errors';

export function misuse(message: string): HookError {
  return new HookError('HOOK_INVALID_ARGUMENT', message);
}

/** The error for an argument that is not what `subject` needs. `expected` is also the remedy. */
export function invalid(subject: string, expected: string, actual: unknown): HookError {
  return misuse(`${subject} must be ${expected}, but is ${describe(actual)}.`);
}

function describe(value: unknown): string {
  if (typeof value === 'string') return JSON.stringify(value.slice(0, 60));
  if (typeof value === 'function') return 'a function';
  if (Array.isArray(value)) return 'an array';
  if (isThenable(value)) return 'a promise';
  if (!isObject(value)) return String(value);
  const members = Object.keys(value)
    .slice(0, 5)
    .map((key) => `${describe(key)} (${kindOf(value, key)})`);
  return members.length > 0 ? `an object with ${members.join(', ')}` : 'an object with no keys';
}

/** Only the kind: the value may be a password, and a getter is not ours to run. */
function kindOf(object: object, key: string): string {
  const descriptor = Object.getOwnPropertyDescriptor(object, key);
  const value: unknown = descriptor?.value;
  if (descriptor?.get) return 'a getter';
  if (value === null || value === undefined || Number.isNaN(value)) return String(value);
  return typeof value === 'object' ? 'an object' : `a ${typeof value}`;
}

export function isObject(value: unknown): value is Record<string, unknown> {
  return typeof value === 'object' && value !== null && !Array.isArray(value);
}

export function isThenable(value: unknown): value is PromiseLike<unknown> {
  return typeof (value as PromiseLike<unknown> | null | undefined)?.then === 'function';
}

/** What a value must be: in words, and as a test. */
export type Rule = readonly [expected: string, test: (value: unknown) => boolean];

export const aFunction: Rule = ['a function', (value) => typeof value === 'function'];
export const aBoolean: Rule = ['true or false', (value) => typeof value === 'boolean'];
export const aName: Rule = ['a non-empty string', (value) => typeof value === 'string' && !!value];
export const anything: Rule = ['anything', () => true];

/** An HTTP token (RFC 9110), as header names and baggage keys are. */
export const aToken: Rule = [
  "a word of letters, digits, '-', '_' or '.'",
  (value) => typeof value === 'string' && /^[\w!#$%&'*+.^`|~-]+$/.test(value),
];

export function oneOf(...values: string[]): Rule {
  const expected = values.map((value) => `'${value}'`).join(' or ');
  return [expected, (value) => values.includes(value as string)];
}

export const LONGEST_TIMER = 2 ** 31 - 1;

export function wholeNumber(unit: string, least: number): Rule {
  return [
    `a whole number of ${unit} from ${least} to ${LONGEST_TIMER}`,
    (value) => Number.isInteger(value) && Number(value) >= least && Number(value) <= LONGEST_TIMER,
  ];
}

export function check(subject: string, [expected, test]: Rule, value: unknown): void {
  if (!test(value)) throw invalid(subject, expected, value);
}

export function checkFunction(subject: string, value: unknown): void {
  if (typeof value !== 'function') throw invalid(subject, aFunction[0], value);
}

/** Checks an options object. Unknown names are refused, so that a typo is not silently ignored. */
export function checkOptions(
  caller: string,
  options: unknown,
  rules: Record<string, Rule>,
  required: string[] = [],
): void {
  const names = Object.keys(rules);
  if (!isObject(options)) {
    throw invalid(`The options of ${caller}`, `an object like { ${names.join(', ')} }`, options);
  }
  for (const name of Object.keys(options)) {
    if (names.includes(name)) continue;
    throw misuse(
      `${caller} has no option ${JSON.stringify(name)}. Use one of: ${names.join(', ')}.`,
    );
  }
  for (const [name, [expected, test]] of Object.entries(rules)) {
    const value = options[name];
    if (value === undefined ? required.includes(name) : !test(value)) {
      throw invalid(`The option "${name}" of ${caller}`, expected, value);
    }
  }
}

/** Options, or what `map` adds when it is given the function itself. */
export type OptionalArguments<Options> =
  [options?: Options] | [index: number, all: readonly unknown[]];

export function optionsOf<Options>([first, all]: OptionalArguments<Options>): Partial<Options> {
  return first === undefined || Array.isArray(all) ? {} : (first as Options);
}

export type KeyArguments = OptionalArguments<{ key?: string | undefined }>;

/** The `key` of a function that has no other option. */
export function keyOf(caller: string, given: KeyArguments): string | undefined {
  const options = optionsOf(given);
  checkOptions(caller, options, { key: aName });
  return options.key;
}
