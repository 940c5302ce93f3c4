import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { expect } from '@jest/globals';
import { until } from './helpers';

/** Starts the example, sends the request that it prints, and stops it with SIGTERM. */
export async function tryOrdersExample(settings) {
  const env = { ...process.env, PORT: '0', ...settings };
  const child = spawn('npm', ['run', '--silent', 'example'], {
    env,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const closed = once(child, 'close');
  let output = '';
  child.stdout.on('data', (chunk) => (output += chunk));
  try {
    await until(() => output.includes(" -d '"), 60_000);
    const headers = [...output.matchAll(/-H '(.*?): (.*?)'/g)].map(([, name, value]) => [
      name,
      value,
    ]);
    const response = await fetch(/curl (\S+)/.exec(output)[1], {
      method: 'POST',
      headers,
      body: /-d '(.*)'/.exec(output)[1],
    });
    expect([response.status, await response.json()]).toEqual([
      201,
      { id: expect.any(Number), sku: 'lamp', quantity: 2 },
    ]);
  } finally {
    child.kill('SIGTERM');
  }
  expect(await closed).toEqual([0, null]);
  expect(output).toContain(env.DATABASE_URL ? 'PostgreSQL' : 'PGlite');
  expect(output).toMatch(/"message":"Order placed","userId":"user-1".*\nStopped\.\n$/);
}
