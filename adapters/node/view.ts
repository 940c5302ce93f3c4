import type { IncomingMessage, ServerResponse } from 'node:http';
import { types } from 'node:util';
import { tooLarge } from '../../hooks/body/errors';
import type { RequestDetails, RequestHeaders, RequestView } from '../../hooks/request/current';
import { parseQuery, toDetails } from '../../hooks/request/url';
import { isObject } from '../../src/util/checks';
import { readNodeBody } from './body';
import { streamOf } from './endings';

/** A bare Node request. Frameworks built on it override what they know better. */
export class NodeView implements RequestView {
  declare outer?: RequestView;
  declare private copied?: boolean;
  declare private parsedQuery?: Record<string, unknown>;

  constructor(
    readonly req: IncomingMessage,
    readonly res: ServerResponse,
  ) {}

  get framework(): string {
    return 'Node';
  }

  get native(): unknown {
    return { req: this.req, res: this.res };
  }

  get key(): object {
    return this.req;
  }

  get parses(): boolean {
    return false;
  }

  headers(): RequestHeaders {
    return this.req.headers;
  }

  details(): RequestDetails {
    const { method, url, originalUrl, socket } = this.req as IncomingMessage & {
      originalUrl?: string;
    };
    return toDetails(method!, originalUrl ?? url!, this.ip() ?? socket?.remoteAddress);
  }

  query(): Record<string, unknown> {
    return (this.parsedQuery ??= parseQuery(this.req.url!));
  }

  params(): Record<string, string> {
    return {};
  }

  parsedBody(): unknown {
    if (this.givenBytes()) return undefined;
    return this.unlessPlaceholder((this.req as { body?: unknown }).body);
  }

  hasBody(): boolean {
    return hasNodeBody(this.req) || Boolean(this.givenBytes()?.length);
  }

  readBytes(limit: number): Promise<Uint8Array> {
    const given = this.givenBytes();
    if (given)
      return given.length > limit ? Promise.reject(tooLarge(limit)) : Promise.resolve(given);
    this.copied = !this.req.readableDidRead;
    return readNodeBody(this.req, this.res, limit);
  }

  protected ip(): string | undefined {
    return undefined;
  }

  /** A serverless wrapper puts the body on `req.body` as it came. A parser would have read `req`. */
  private givenBytes(): Uint8Array | undefined {
    const { body, readableDidRead } = this.req as IncomingMessage & { body?: unknown };
    if (!body || readableDidRead) return undefined;
    // node-mock-http 1 puts text there, beside a stream that has ended with nothing in it.
    if (typeof body === 'string' && this.req.readableEnded) return Buffer.from(body);
    return types.isUint8Array(body) ? body : undefined;
  }

  /** Express 4's and Koa's parsers leave `{}` behind when they skip a request. */
  protected unlessPlaceholder(body: unknown): unknown {
    const unparsed = this.copied || !this.req.readableDidRead;
    return unparsed && isObject(body) && Object.keys(body).length === 0 ? undefined : body;
  }
}

export function hasNodeBody(req: IncomingMessage): boolean {
  const { 'content-length': length, 'transfer-encoding': coding } = req.headers;
  if (length !== undefined) return Number(length) > 0;
  const stream = streamOf(req);
  return stream ? !stream.endAfterHeaders : coding !== undefined;
}
