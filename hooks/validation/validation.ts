import { check } from '../../src/util/checks';
import { createHook } from '../../src/hook/create-hook';
import { readBody, useParsedBody } from '../body/body';
import { useParams, useQuery } from '../request/details';
import { aSchema, outputOf, type Schema, type Validation } from './schema';

interface Verdict<Output> {
  readonly body: unknown;
  result: Validation<Output>;
}

const [useVerdicts] = createHook({
  name: 'useValidatedBody',
  key: 'hookscope.verdicts',
  data: () => new WeakMap<Schema, Verdict<unknown>>(),
});

const BODY_REMEDY = 'Use `await readValidatedBody(schema)`';
const REMEDY = 'Use a synchronous schema, and make the other checks in your handler';

/** The body as the schema's output. Throws a `ValidationError`, status 400. */
export function useValidatedBody<Output>(schema: Schema<Output>): Output {
  checkSchema('useValidatedBody', schema);
  const { result } = verdictOn(useParsedBody('useValidatedBody'), schema);
  return outputOf(result, 'request body', BODY_REMEDY);
}

/**
 * Reads the body if nothing has, and validates it. The schema may be asynchronous.
 *
 * @example
 * const { quantity } = await readValidatedBody(z.object({ quantity: z.number() }));
 */
export async function readValidatedBody<Output>(schema: Schema<Output>): Promise<Output> {
  checkSchema('readValidatedBody', schema);
  const verdict = verdictOn(await readBody(), schema);
  verdict.result = await verdict.result;
  return outputOf(verdict.result, 'request body', BODY_REMEDY);
}

/** The query as the schema's output. Throws a `ValidationError`, status 400. */
export function useValidatedQuery<Output>(schema: Schema<Output>): Output {
  checkSchema('useValidatedQuery', schema);
  return outputOf(schema['~standard'].validate(useQuery()), 'query', REMEDY);
}

/** The route's parameters as the schema's output. Throws a `ValidationError`, status 400. */
export function useValidatedParams<Output>(schema: Schema<Output>): Output {
  checkSchema('useValidatedParams', schema);
  return outputOf(schema['~standard'].validate(useParams()), 'route parameters', REMEDY);
}

/** Validates a body once per schema, and again only if the body has been replaced. */
function verdictOn<Output>(body: unknown, schema: Schema<Output>): Verdict<Output> {
  const verdicts = useVerdicts();
  const known = verdicts.get(schema) as Verdict<Output> | undefined;
  if (known && Object.is(known.body, body)) return known;
  const verdict = { body, result: schema['~standard'].validate(body) };
  verdicts.set(schema, verdict);
  return verdict;
}

function checkSchema(caller: string, schema: unknown): void {
  check(`The argument of ${caller}`, aSchema, schema);
}
