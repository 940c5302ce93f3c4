// socket.io has no public way to surround an event or a refusal. So the adapter replaces, on each
// socket and on its namespace, the members that are named here.

import { setMethod, type Method } from '../../src/util/methods';
import { singleton } from '../../src/shared/singleton';
import { lifecycleOf } from '../lifecycle/lifecycle';
import { bindNext } from '../lifecycle/steps';

type Methods = 'emitReserved' | 'onevent' | 'run' | '_onconnect' | '_cleanup' | '_error';
type Middleware = (subject: object, next: Method) => unknown;

export function replace(
  object: object,
  name: Methods | 'set',
  method: (call: Method, args: unknown[]) => unknown,
): void {
  const call = (Reflect.get(object, name) as Method).bind(object);
  setMethod(object, name, (...args: unknown[]) => method(call, args));
}

/** The Map of the callbacks that wait for this socket's acknowledgement. */
export function acksOf(socket: object): object {
  return Reflect.get(socket, 'acks') as object;
}

const guarded = singleton('socket.io.guarded', () => new WeakSet<Middleware>());

/** Has each middleware of a namespace or a socket go on in its own frame, whoever calls `next`. */
export function guardMiddleware(owner: object): void {
  const { _fns, fns = _fns } = owner as { _fns?: Middleware[]; fns?: Middleware[] };
  fns?.forEach((step, index) => {
    if (guarded.has(step)) return;
    // Before the adapter has run, there is no frame of the socket's to return to.
    const guard: Middleware = (subject, next) =>
      step(subject, _fns && !lifecycleOf(subject) ? next : bindNext(next));
    guarded.add((fns[index] = guard));
  });
}
