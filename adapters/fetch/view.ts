import type { IncomingMessage, ServerResponse } from 'node:http';
import { consumed, cutOff, tooLarge } from '../../hooks/body/errors';
import type { RequestDetails, RequestHeaders, RequestView } from '../../hooks/request/current';
import { parseQuery, toDetails } from '../../hooks/request/url';
import { stopReading } from '../node/body';
import { hasNodeBody } from '../node/view';

interface NodePair {
  req: IncomingMessage;
  res: ServerResponse;
}

/** What servers pass beside the request. */
interface ServerInfo {
  /** @hono/node-server */
  incoming?: IncomingMessage;
  outgoing?: ServerResponse;
  /** Bun */
  requestIP?: (request: Request) => { address: string } | null;
  /** Deno */
  remoteAddr?: { hostname?: string };
  completed?: Promise<void>;
  /** @remix-run/node-fetch-server */
  address?: unknown;
}

/** What srvx, the server of h3, adds to the request. */
interface ServerRequest {
  ip?: string;
  runtime?: { node?: Partial<NodePair>; deno?: { info?: ServerInfo } };
}

/** What keeps a serverless function running after its response. */
export interface Execution {
  waitUntil(work: Promise<unknown>): void;
}

export function isExecution(value: unknown): value is Execution {
  return typeof (value as Partial<Execution> | undefined)?.waitUntil === 'function';
}

/** A bare fetch request. Frameworks built on it override what they know better. */
export class FetchView implements RequestView {
  readonly framework: string = 'fetch';
  readonly parses = false;
  /** Whether the framework answers a HEAD with a copy of the response's headers. */
  declare readonly copiesHead?: boolean;
  outer?: RequestView;
  private plainHeaders?: RequestHeaders;
  private parsedQuery?: Record<string, unknown>;
  private keptIp?: string | undefined;
  private isAnswered = false;
  /** Kept, because Node cancels the original's body when its clone is collected. */
  protected copy?: Request;

  constructor(
    private readonly original: Request,
    private readonly server?: unknown,
    private readonly workerContext?: unknown,
  ) {}

  /** The request as it is now: a framework's middleware may replace it. */
  get request(): Request {
    return this.original;
  }

  get native(): object {
    return this.original;
  }

  get key(): object {
    return this.native;
  }

  /** Node's own objects, where the server is built on them and shows them. */
  get node(): NodePair | undefined {
    const server = this.server as ServerInfo | undefined;
    const pair = (this.original as ServerRequest).runtime?.node;
    const req = pair?.req ?? server?.incoming;
    const res = pair?.res ?? server?.outgoing;
    return typeof req?.emit === 'function' && res ? { req, res } : undefined;
  }

  headers(): RequestHeaders {
    return (this.plainHeaders ??= Object.fromEntries(this.request.headers));
  }

  get isOnSrvx(): boolean {
    return (this.original as ServerRequest).runtime !== undefined;
  }

  /** Workers' `ctx`, or srvx's request. */
  execution(): Execution | undefined {
    return [this.workerContext, this.original].find(isExecution);
  }

  /** Deno's promise for the end of the response. */
  get completed(): Promise<void> | undefined {
    const info = this.server ?? (this.original as ServerRequest).runtime?.deno?.info;
    return (info as ServerInfo | undefined)?.completed;
  }

  /** Bun and Deno forget the address with the answer. It costs a system call, so not all keep it. */
  keepAddress(isNeeded: boolean): void {
    this.isAnswered = true;
    try {
      if (isNeeded) this.keptIp = this.ip();
    } catch {
      // Deno has closed a request that was upgraded.
    }
  }

  details(): RequestDetails {
    const ip = this.isAnswered ? this.keptIp : this.ip();
    return toDetails(this.request.method, this.request.url, ip ?? this.outer?.details().ip);
  }

  query(): Record<string, unknown> {
    return (this.parsedQuery ??= parseQuery(this.request.url));
  }

  params(): Record<string, string> {
    return {};
  }

  parsedBody(): unknown {
    return this.outer?.parsedBody();
  }

  hasBody(): boolean {
    const { node, request } = this;
    if (node) return hasNodeBody(node.req);
    const length = request.headers.get('content-length');
    return length === null ? request.body !== null : Number(length) > 0;
  }

  async readBytes(limit: number): Promise<Uint8Array> {
    const refusal = (): Error => {
      if (this.node) stopReading(this.node.req, this.node.res);
      return tooLarge(limit);
    };
    if (Number(this.headers()['content-length']) > limit) throw refusal();

    const reader = (await this.bodyStream())?.getReader();
    const chunks: Uint8Array[] = [];
    for (let size = 0; reader;) {
      const { done, value } = await reader.read().catch((error: unknown) => {
        throw cutOff(error);
      });
      if (done) break;
      chunks.push(value);
      if ((size += value.length) <= limit) continue;
      // Not awaited: one half of a clone is cancelled only when the other is.
      reader.cancel().catch(() => {});
      throw refusal();
    }
    if (chunks.length === 0 && Number(this.headers()['content-length']) > 0) throw consumed();
    return Buffer.concat(chunks);
  }

  /** The body of a clone, so that the application can still read the original's. */
  protected async bodyStream(): Promise<ReadableStream<Uint8Array> | null> {
    // Servers on Node discard the body once the response is sent.
    if (this.request.bodyUsed || this.node?.res.writableFinished) throw consumed();
    return (this.copy = this.request.clone()).body;
  }

  protected ip(): string | undefined {
    const server = (this.server ?? {}) as ServerInfo;
    return (
      (this.original as ServerRequest).ip ??
      server.incoming?.socket?.remoteAddress ??
      server.requestIP?.(this.original)?.address ??
      server.remoteAddr?.hostname ??
      (typeof server.address === 'string' ? server.address : undefined)
    );
  }
}
