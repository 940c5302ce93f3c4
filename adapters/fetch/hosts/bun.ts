import { settlesAtOnce } from '../../../src/util/promises';
import { holdUntil } from '../../lifecycle/steps';
import type { Host } from './host';
import { node } from './node';

declare const Bun: {
  peek: {
    (promise: Promise<Blob>): Blob & { name?: string };
    status(promise: Promise<unknown>): string;
  };
  file(path: string): Blob;
};

export const bun: Host = {
  closesRequests: true,
  initOf: node.initOf,

  // To clone a whole body or a file is free and changes nothing. To clone a stream has it read in
  // the context of the cloning, and the clone's `cancel` settles only when the stream has ended.
  async bodyKind(response, lifecycle, copiesHeaders) {
    if (response.bodyUsed) return 'whole';
    // Headers that are first read after a clone get the type of a Blob's stream.
    if (copiesHeaders) void response.headers;
    const ended = response.clone().body?.cancel();
    // For a whole body, one tick is enough.
    await undefined;
    if (!ended || Bun.peek.status(ended) === 'fulfilled' || (await settlesAtOnce(ended)))
      return 'whole';
    holdUntil(lifecycle, ended);
    return 'watched';
  },

  // A bare slice of a file, whose one header is its type, is a 206 until its headers are looked at.
  refusesHeaders(response) {
    if (response.bodyUsed) return false;
    const { name, size } = Bun.peek(response.clone().blob());
    if (!name || Bun.file(name).size === size) return false;
    return [...response.clone().headers].length <= 1;
  },
};
