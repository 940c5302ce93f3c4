import type { RequestSettings } from '../../hooks/request/current';
import { Lifecycle, lifecycleOf } from '../lifecycle/lifecycle';
import { echoId } from './echo';
import { NodeLifecycle } from './lifecycle';
import type { NodeView } from './view';

/** The lifecycle of a Node request: the one that it has, else a new one. */
export function enterNodeRequest(view: NodeView, settings: RequestSettings): Lifecycle {
  const { req, res } = view;
  let lifecycle = lifecycleOf(req);
  if (lifecycle) lifecycle.mount(view.framework === 'Node' ? undefined : view, settings);
  else lifecycle = new NodeLifecycle(view, settings, req, res);
  if (settings.echoId) echoId(lifecycle, res);
  return lifecycle;
}
