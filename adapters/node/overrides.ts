// The events of `req` and `res` run in the request's bare context. A listener that was added under
// an override, such as a tenant or a transaction, needs that as well.

import type { EventEmitter } from 'node:events';
import { storage, type Context, type Frame } from '../../src/shared/frames';
import { wrapMethod, type Around, type Method } from '../../src/util/methods';
import { wrapListener } from '../lifecycle/listeners';

/** Has each listener that is added from now on run under the overrides of the code that adds it. */
export function keepOverrides(context: Context, emitter: EventEmitter): void {
  for (const name of ['on', 'addListener', 'prependListener']) {
    wrapMethod(emitter, name, (args, add) => {
      const [event, listener] = args as [string, Method];
      const frame = storage.getStore();
      if (frame === context || frame?.source !== context.source || typeof listener !== 'function')
        return add();
      // The body belongs to the transaction that reads it. Other events may well come after that.
      const isBody = event === 'data' || event === 'readable';
      const around: Around = (_, call) => storage.run(overridesOn(context, frame, isBody), call);
      return add([event, wrapListener(emitter, event, listener, around)]);
    });
  }
}

/** `frame` without the child contexts and `data` on its way to `context`, which may have ended. */
function overridesOn(context: Context, frame: Frame | undefined, keepsEnded: boolean): Frame {
  if (frame === undefined || frame === context) return context;
  const parent = overridesOn(context, frame.parent, keepsEnded);
  if (frame.kind !== 'override' || (!keepsEnded && frame.isOver?.())) return parent;
  return parent === frame.parent ? frame : { ...frame, parent };
}
