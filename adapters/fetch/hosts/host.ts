import type { Lifecycle } from '../../lifecycle/lifecycle';

/**
 * - `whole`: nothing is left to wait for.
 * - `watched`: a stream that needs no help to keep the context, or that runs none of the
 *   application's code. It is left alone, and its end is awaited.
 * - `relayed`: certainly a stream of the application's, which the server must read through us.
 */
export type BodyKind = 'whole' | 'watched' | 'relayed';

/**
 * What differs between runtimes. Nothing on a `Response` says whether its body is all there, and on
 * some a look at `body` costs it its Content-Length.
 */
export interface Host {
  /** Call it in the request's context. `copiesHeaders`: whether only a copy of those will be sent. */
  bodyKind(
    response: Response,
    lifecycle: Lifecycle,
    copiesHeaders: boolean,
  ): BodyKind | Promise<BodyKind>;
  /** What to make a copy of a response with. */
  initOf(response: Response): ResponseInit;
  /** Whether a header would change the status of this whole response. */
  refusesHeaders?(response: Response): boolean;
  /** Whether the server empties or closes a `Request` once it is answered. */
  readonly closesRequests?: boolean;
  /** Whether it aborts a request's signal also after an upgrade, and when the response has been sent. */
  readonly abortsEveryRequest?: boolean;
  /** Whether it stops the code as soon as the client leaves. */
  readonly stopsWithClient?: boolean;
}
