import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { expect } from '@jest/globals';
import { until } from './helpers';

/** Starts the example. `order` sends the request that it prints, and `stop` sends it SIGTERM. */
export async function startOrdersExample(settings) {
  const env = { ...process.env, PORT: '0', ...settings };
  const child = spawn('npm', ['run', '--silent', 'example'], {
    env,
    stdio: ['ignore', 'pipe', 'inherit'],
  });
  const closed = once(child, 'close');
  let output = '';
  child.stdout.on('data', (chunk) => (output += chunk));
  await until(() => output.includes(" -d '"), 120_000).catch(
    (error) => (child.kill(), Promise.reject(error)),
  );

  const headers = [...output.matchAll(/-H '(.*?): (.*?)'/g)].map(([, name, value]) => [
    name,
    value,
  ]);
  const init = { method: 'POST', headers, body: /-d '(.*)'/.exec(output)[1] };
  return {
    order: () => fetch(/curl (\S+)/.exec(output)[1], init),
    async stop() {
      child.kill('SIGTERM');
      expect(await closed).toEqual([0, null]);
      return output;
    },
  };
}

export async function tryOrdersExample(settings) {
  const example = await startOrdersExample(settings);
  const answer = await example
    .order()
    .then(async (response) => [response.status, await response.json()], String);
  const output = await example.stop();
  expect(answer).toEqual([201, { id: expect.any(Number), sku: 'lamp', quantity: 2 }]);
  expect(output).toContain({ ...process.env, ...settings }.DATABASE_URL ? 'PostgreSQL' : 'PGlite');
  expect(output).toMatch(
    /"Request succeeded","userId":"user-1".*"receipt":1.*\n.*Pool closed.*\nStopped\.\n$/,
  );
}
