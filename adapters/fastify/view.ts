import type { ServerResponse } from 'node:http';
import type { RequestHeaders } from '../../hooks/request/current';
import { NodeView } from '../node/view';
import { routeOf, type FastifyRequest } from './route';

export interface FastifyReply {
  raw: ServerResponse;
  send: (payload?: unknown) => unknown;
}

export class FastifyView extends NodeView {
  constructor(
    readonly request: FastifyRequest,
    readonly reply: FastifyReply,
  ) {
    super(request.raw, reply.raw);
  }

  override get framework(): string {
    return 'Fastify';
  }

  override get native(): unknown {
    return { request: this.request, reply: this.reply };
  }

  override get parses(): boolean {
    return true;
  }

  override headers(): RequestHeaders {
    return this.request.headers;
  }

  override query(): Record<string, unknown> {
    return this.request.query;
  }

  override params(): Record<string, string> {
    return this.request.params;
  }

  route(): string | undefined {
    return routeOf(this.request)?.config?.url;
  }

  override parsedBody(): unknown {
    return this.request.body;
  }

  protected override ip(): string | undefined {
    return this.request.ip;
  }
}
