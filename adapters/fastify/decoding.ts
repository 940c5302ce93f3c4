import { Readable } from 'node:stream';
import { needsDecoding, toText } from '../../hooks/body/text';
import { lifecycleOf } from '../lifecycle/lifecycle';
import { routeOf } from './route';
import type { FastifyReply, FastifyRequest } from './view';

/** Fastify's string parsers read any body as plain UTF-8, which garbles one that is not. */
export async function decodeForParser(
  request: FastifyRequest,
  _reply: FastifyReply,
  payload: unknown,
): Promise<unknown> {
  const { raw, headers } = request;
  const view = lifecycleOf(raw)?.view;
  if (!view?.hasBody() || payload !== raw || !needsDecoding(headers)) return payload;
  const parser = routeOf(request)?.contentTypeParser?.getParser(headers['content-type'] ?? '');
  if (!parser?.asString) return payload;

  const limit = routeOf(request)!._parserOptions.limit ?? parser.bodyLimit;
  const bytes = await view.readBytes(limit);
  const decoded = Readable.from([Buffer.from(await toText(bytes, headers, limit))]);
  return Object.assign(decoded, { receivedEncodedLength: bytes.length });
}
