import { packedProject } from '../../support/packed';

/** Jest's global set-up: packs once, into `.cache/servers`, for all applications of these tests. */
export default async function pack() {
  await packedProject('servers');
}
