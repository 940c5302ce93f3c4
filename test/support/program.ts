import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { connect, createServer } from 'node:net';
import { setTimeout as sleep } from 'node:timers/promises';

/** Starts a server that listens on PORT. `stop` sends it SIGTERM, and gives its exit code and output. */
export async function startProgram(file, { cwd, env }) {
  const probe = createServer().listen(0, '127.0.0.1');
  await once(probe, 'listening');
  const { port } = probe.address();
  await once(probe.close(), 'close');

  const options = {
    cwd,
    env: { ...process.env, ...env, PORT: port },
    stdio: ['ignore', 'pipe', 'inherit'],
  };
  const child = spawn(process.execPath, ['--import', 'tsx', file], options);
  const closed = once(child, 'close');
  let output = '';
  child.stdout.on('data', (chunk) => (output += chunk));

  const accepts = (socket = connect(port, '127.0.0.1')) =>
    once(socket, 'connect').then(
      () => socket.destroy(),
      () => false,
    );
  while (!(await accepts())) {
    if (child.exitCode !== null) throw new Error(`${file} ended early: ${output}`);
    await sleep(50);
  }
  const stop = async () => (child.kill('SIGTERM'), { code: (await closed)[0], output });
  return { origin: `http://127.0.0.1:${port}`, stop };
}
