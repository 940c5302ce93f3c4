import type { EventEmitter } from 'node:events';
import { singleton } from '../../src/shared/singleton';
import { copySignature } from '../../src/util/methods';

export type Listener = (...args: unknown[]) => unknown;

/** Is given the listener's arguments, and a function that calls it. */
export type Around = (args: unknown[], call: () => unknown) => unknown;

const wrappers = singleton('listeners', () => new WeakSet<object>());

/**
 * Surrounds the present listeners of an event, because `emit` hides their promises. They keep
 * their order, and `listeners` and `off` see through the wrapper, as they do for `once`.
 */
export function surroundListeners(emitter: EventEmitter, event: string, around: Around): void {
  const present = emitter.rawListeners(event) as Listener[];
  if (present.every((listener) => wrappers.has(listener))) return;
  emitter.removeAllListeners(event);
  for (const listener of present) {
    emitter.on(
      event,
      wrappers.has(listener) ? listener : wrapListener(emitter, event, listener, around),
    );
  }
}

export function wrapListener(
  emitter: EventEmitter,
  event: string,
  raw: Listener & { listener?: Listener },
  around: Around,
): Listener {
  function wrapper(this: unknown, ...args: unknown[]): unknown {
    // The wrapper of `once` can no longer find itself on the list.
    if (raw.listener) emitter.off(event, wrapper);
    return around(args, () => raw.apply(this, args));
  }
  wrappers.add(wrapper);
  return Object.assign(copySignature(wrapper, raw), { listener: raw.listener ?? raw });
}
