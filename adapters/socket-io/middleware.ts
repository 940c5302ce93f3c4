import type { Socket } from 'socket.io';
import { singleton } from '../../src/shared/singleton';
import type { Method } from '../../src/util/methods';
import { lifecycleOf } from '../lifecycle/lifecycle';
import { bindNext } from '../lifecycle/steps';

type Middleware = (subject: object, next: Method) => unknown;

export const guarded = singleton('socket.io.guarded', () => new WeakSet<Middleware>());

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

/**
 * socket.io copies a namespace's list before it calls the first middleware, so this socket would
 * pass steps that have no guard yet. If nothing has seen the socket, it is made anew instead.
 */
export function restartsGuarded(socket: Socket, first: unknown): boolean {
  const steps = Reflect.get(socket.nsp, '_fns') as Middleware[];
  const wasGuarded = steps.every((step) => guarded.has(step));
  guardMiddleware(socket.nsp);
  if (wasGuarded || steps[0] !== first || socket.recovered) return false;
  (Reflect.get(socket, '_cleanup') as Method).call(socket);
  const { client, nsp, handshake } = socket;
  (Reflect.get(client, 'doConnect') as Method).call(client, nsp.name, handshake.auth);
  return true;
}
