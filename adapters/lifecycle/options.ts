import type { RequestSettings } from '../../hooks/request/current';
import {
  aBoolean,
  aFunction,
  aToken,
  checkOptions,
  isObject,
  misuse,
  wholeNumber,
  type Rule,
} from '../../src/util/checks';

/** What every adapter takes. */
export interface AdapterOptions {
  requestId?:
    | {
        /** The header that carries the id. Default: `x-request-id`. */
        header?: string | undefined;
        /** Whether to use the caller's id. Default: true. */
        trust?: boolean | undefined;
        /** Whether to set the header on the response. Default: false. */
        echo?: boolean | undefined;
        /** Makes an id, in the request's context. Default: a UUID. */
        generate?: (() => string) | undefined;
      }
    | undefined;
  /** The most bytes that `readBody` accepts, before and after decompression. Default: 1 MiB. */
  bodyLimit?: number | undefined;
  /** How long cleanups wait for a handler that outlives its response. Default: 30 000. */
  abortGraceMs?: number | undefined;
  /** Runs once per request, in its context, after `waitUntil` work and before the cleanups. */
  onEnd?: (() => unknown) | undefined;
}

/** Checks the options, with any of the adapter's `own`, and keeps only those that were given. */
export function toSettings(
  caller: string,
  options: AdapterOptions = {},
  own: Record<string, Rule> = {},
): RequestSettings {
  checkOptions(caller, options, {
    requestId: ['an object like { header, trust, echo, generate }', isObject],
    bodyLimit: wholeNumber('bytes', 1),
    abortGraceMs: wholeNumber('milliseconds', 0),
    onEnd: aFunction,
    ...own,
  });
  const { requestId = {}, ...rest } = options;
  checkOptions(`${caller}'s requestId`, requestId, {
    header: aToken,
    trust: aBoolean,
    echo: aBoolean,
    generate: aFunction,
  });
  const settings: { [Name in keyof RequestSettings]: unknown } = {
    idHeader: requestId.header?.toLowerCase(),
    trustId: requestId.trust,
    echoId: requestId.echo,
    generateId: requestId.generate,
    ...rest,
  };
  return Object.fromEntries(Object.entries(settings).filter(([, value]) => value !== undefined));
}

/** The settings of a middleware factory. A framework that was handed the factory passes more arguments. */
export function middlewareSettings(
  factory: string,
  options: AdapterOptions | undefined,
  argumentCount: number,
  own?: Record<string, Rule>,
): RequestSettings {
  if (argumentCount <= 1) return toSettings(factory, options, own);
  throw misuse(`${factory} was mounted without being called. Mount ${factory}() instead.`);
}

/** Throws unless a middleware was given its own framework's context, which has `member`. */
export function checkFramework(framework: string, context: object, member: string): void {
  if (member in context) return;
  throw misuse(
    `This adapter is for ${framework}, but an older version or another framework called it. ` +
      "Upgrade, or import the other framework's adapter, such as 'hookscope/express'.",
  );
}
