import type { EventEmitter } from 'node:events';
import { singleton } from '../../src/shared/singleton';
import { copySignature, type Around, type Method } from '../../src/util/methods';

const wrappers = singleton('listeners', () => new WeakSet<object>());

/**
 * Surrounds the present listeners of an event, because `emit` hides their promises. They keep
 * their order, and `listeners` and `off` see through the wrapper, as they do for `once`.
 */
export function surroundListeners(emitter: EventEmitter, event: string, around: Around): void {
  const present = emitter.rawListeners(event) as Method[];
  if (present.every((listener) => wrappers.has(listener))) return;
  emitter.removeAllListeners(event);
  for (const listener of present) {
    if (wrappers.has(listener)) emitter.on(event, listener);
    else emitter.on(event, wrapListener(emitter, event, listener, around));
  }
}

export function wrapListener(
  emitter: EventEmitter,
  event: string,
  raw: Method & { listener?: Method },
  around: Around,
): Method {
  function wrapper(this: unknown, ...args: unknown[]): unknown {
    // The wrapper of `once` can no longer find itself on the list.
    if (raw.listener) emitter.off(event, wrapper);
    return around(args, (given = args) => raw.apply(this, given));
  }
  wrappers.add(wrapper);
  return Object.assign(copySignature(wrapper, raw), { listener: raw.listener ?? raw });
}
