import { singleton } from '../../src/shared/singleton';
import type { Method } from '../../src/util/methods';
import { lifecycleOf } from '../lifecycle/lifecycle';
import { bindNext } from '../lifecycle/steps';

type Middleware = (subject: object, next: Method) => unknown;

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
