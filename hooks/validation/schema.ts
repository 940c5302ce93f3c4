import { isThenable, type Rule } from '../../src/util/checks';
import { HookError } from '../../src/util/errors';
import { ValidationError } from '../request/client-errors';

interface SchemaIssue {
  readonly message: string;
  readonly path?: ReadonlyArray<PropertyKey | { readonly key: PropertyKey }> | undefined;
}

type SchemaResult<Output> =
  | { readonly value: Output; readonly issues?: undefined }
  | { readonly issues: ReadonlyArray<SchemaIssue> };

export type Validation<Output> = SchemaResult<Output> | Promise<SchemaResult<Output>>;

/** A Standard Schema, such as those of zod, valibot and arktype. */
export interface Schema<Output = unknown> {
  readonly '~standard': {
    readonly validate: (value: unknown) => Validation<Output>;
  };
}

export const aSchema: Rule = [
  'a Standard Schema, such as one of zod 3.24 or later, or valibot',
  (value) => typeof (value as Schema | null)?.['~standard']?.validate === 'function',
];

/** The output of a validation that has to be finished by now. Throws its issues. */
export function outputOf<Output>(
  result: Validation<Output>,
  subject: string,
  asyncRemedy: string,
): Output {
  if (isThenable(result)) {
    result.then(undefined, () => {});
    // zod answers with a promise, too, when a refinement or transform throws.
    const message = `The schema of the ${subject} is asynchronous, or a check in it threw. ${asyncRemedy}.`;
    throw new HookError('HOOK_ASYNC_SCHEMA', message);
  }
  if (!result.issues) return result.value;
  const issues = result.issues.map(({ path = [], message }) => ({
    path: Array.from(path, (step) => String(typeof step === 'object' ? step.key : step)).join('.'),
    message,
  }));
  throw new ValidationError(issues, subject);
}
