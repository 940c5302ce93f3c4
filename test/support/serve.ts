import { afterEach } from '@jest/globals';
import { createClient } from './client';
import { listen } from './frameworks';

/** Gives tests a way to start servers, which stop after each test. */
export function servers() {
  const running = [];
  afterEach(() => Promise.all(running.splice(0).map((stop) => stop())));

  async function start(server, framework) {
    const { port, stop } = await listen(server);
    const client = createClient(port, framework);
    running.push(() => (client.close(), stop()));
    return { ...client, port, stop };
  }

  const serve = async (framework, handler, { steps = [], options = {} } = {}) =>
    start(await framework.create({ handler, steps, options }), framework);

  return { start, serve };
}
