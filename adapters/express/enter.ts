import type { IncomingMessage, ServerResponse } from 'node:http';
import type { RequestSettings } from '../../hooks/request/current';
import type { Lifecycle } from '../lifecycle/lifecycle';
import { enterNodeRequest } from '../node/enter';
import { NodeView } from '../node/view';
import { followRequest } from './follow';
import { ExpressView } from './view';

export function enterExpress(
  req: IncomingMessage,
  res: ServerResponse,
  settings: RequestSettings,
): Lifecycle {
  // Connect and middie take the same middleware, but pass bare requests.
  if (!('app' in req)) return enterNodeRequest(new NodeView(req, res), settings);
  const lifecycle = enterNodeRequest(new ExpressView(req, res), settings);
  followRequest(req);
  return lifecycle;
}
