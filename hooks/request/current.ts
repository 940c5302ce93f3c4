import { HookError } from '../../src/util/errors';
import { checkUse, createSubject } from '../../src/rules/loss';
import type { Subject } from '../../src/rules/table';
import { nearest, storage } from '../../src/shared/frames';

/** Request headers by lower-case name. */
export interface RequestHeaders {
  [name: string]: string | string[] | undefined;
  authorization?: string | undefined;
  'content-encoding'?: string | undefined;
  'content-length'?: string | undefined;
  'content-type'?: string | undefined;
  cookie?: string | undefined;
  host?: string | undefined;
  'user-agent'?: string | undefined;
}

/** What `useRequest` returns. */
export interface RequestDetails {
  method: string;
  /** The path and query, as sent. */
  url: string;
  path: string;
  /** The client's address, where the framework knows it. */
  ip: string | undefined;
}

/** A request as one framework sees it. Nothing is read until a hook asks. */
export interface RequestView {
  readonly framework: string;
  /** The framework's own objects, for `useExpress` and its like. */
  readonly native: unknown;
  /** The object by which the framework knows the request. */
  readonly key: object;
  /** Whether the framework parses bodies in a step of its own, which may be still to come. */
  readonly parses: boolean;
  /** The view of the framework that this one is mounted in. */
  outer?: RequestView;
  headers(): RequestHeaders;
  details(): RequestDetails;
  query(): Record<string, unknown>;
  params(): Record<string, string>;
  /** The pattern that matched, where the framework has one. */
  route?(): string | undefined;
  /** What the framework has parsed, or `undefined`. */
  parsedBody(): unknown;
  hasBody(): boolean;
  /** The body as sent, left in place for other readers. Rejects beyond `limit` bytes. */
  readBytes(limit: number): Promise<Uint8Array>;
}

/** The adapter's options, flat, so that a second mount can change one and keep the rest. */
export interface RequestSettings {
  idHeader?: string;
  trustId?: boolean;
  echoId?: boolean;
  generateId?: () => string;
  bodyLimit?: number;
  abortGraceMs?: number;
  decodeBodies?: boolean;
  onEnd?: (() => unknown) | undefined;
  /** Whether `autoMount` opened the context. */
  isAutomatic?: boolean;
}

/** What an adapter gives a context: all that the request hooks know of a request. */
export interface ServedRequest {
  readonly view: RequestView;
  readonly settings: RequestSettings;
  readonly signal: AbortSignal;
  /** What `readBody` has made of the body: `result` appears when `reading` is done. */
  body: { reading: Promise<unknown>; result?: { value: unknown } } | undefined;
}

export function currentRequest(): ServedRequest | undefined {
  return storage.getStore()?.source as ServedRequest | undefined;
}

/** The view of the current request, under the rules for a closed context. */
export function useView(user: Subject): RequestView | undefined {
  const frame = storage.getStore();
  checkUse(user, frame, nearest('context', frame), 'read');
  return currentRequest()?.view;
}

/** The objects of one framework for the current request, or an error that says what to mount. */
export function useNative<Native>(framework: string, hook: string, mount: string): Native {
  let view = useView(createSubject(hook));
  while (view && view.framework !== framework) view = view.outer;
  if (view) return view.native as Native;
  throw new HookError(
    'HOOK_NO_REQUEST',
    `${hook} was called outside a request of ${framework}. Mount ${mount} before the code that ` +
      'calls it, and wrap callbacks that lose the context in bindHookContext(fn).',
  );
}
