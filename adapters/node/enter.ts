import type { ServerResponse } from 'node:http';
import type { RequestSettings } from '../../hooks/request/current';
import { Lifecycle, lifecycleOf } from '../lifecycle/lifecycle';
import { watchNodeRequest } from './report';
import type { NodeView } from './view';

/** The lifecycle of a Node request: the one that it has, else a new one. */
export function enterNodeRequest(view: NodeView, settings: RequestSettings): Lifecycle {
  const { req, res } = view;
  let lifecycle = lifecycleOf(req);
  if (lifecycle) lifecycle.mount(view.framework === 'Node' ? undefined : view, settings);
  else watchNodeRequest((lifecycle = new Lifecycle(view, settings)), req, res);
  if (settings.echoId) echoId(lifecycle, res);
  return lifecycle;
}

/** Sets the header last of all: the id may be updated, and Koa clears the headers on an error. */
function echoId(lifecycle: Lifecycle, res: ServerResponse): void {
  // A faulty `generate` fails here, where the framework can answer for it.
  lifecycle.echo();
  const { writeHead } = res;
  const echoing = (...args: unknown[]): ServerResponse => {
    if (lifecycle.settings.echoId && !res.headersSent) res.setHeader(...lifecycle.echo());
    return Reflect.apply(writeHead, res, args) as ServerResponse;
  };
  res.writeHead = echoing;
}
