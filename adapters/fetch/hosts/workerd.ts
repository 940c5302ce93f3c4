import type { Host } from './host';
import { isByteStream } from './node';

export const workerd: Host = {
  stopsWithClient: true,
  // Its responses have members of their own, such as `encodeBody`.
  initOf: (response) => response,
  // Its own bodies are byte streams, and lose their length in any other hands.
  bodyKind: ({ body }) => (!body || body.locked || isByteStream(body) ? 'whole' : 'relayed'),
};
