import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { expect, test } from '@jest/globals';
import { until } from './support/helpers';
import { runTs, tsc } from './support/run';

const SLOW = 90_000;

test(
  'the demo shows each request its own id, count and state',
  async () => {
    const output = await runTs('examples/demo.ts');
    expect(output).toMatch(/id=[\da-f-]{36} count=1 state.user=script/);
    const lines = [
      'id=request-a count=3 state.user=a',
      'id=request-b count=2 state.user=b',
      'id=request-c count=1 state.user=c',
    ];
    expect(output.match(/id=request.*/g).sort()).toEqual([...lines, ...lines].sort());
  },
  SLOW,
);

test.each(['express', 'fastify'])(
  'the orders example on %s answers its own curl line, and stops on SIGTERM',
  async (FRAMEWORK) => {
    const env = { ...process.env, FRAMEWORK, PORT: '0', DATABASE_URL: '' };
    const child = spawn(process.execPath, ['--import', 'tsx', 'examples/orders/main.ts'], {
      env,
      stdio: ['ignore', 'pipe', 'inherit'],
    });
    const closed = once(child, 'close');
    let output = '';
    child.stdout.on('data', (chunk) => (output += chunk));
    try {
      await until(() => output.includes(" -d '"), SLOW);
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
        { id: 1, sku: 'lamp', quantity: 2 },
      ]);
    } finally {
      child.kill('SIGTERM');
    }
    expect(await closed).toEqual([0, null]);
    expect(output).toMatch(/"message":"Order placed","userId":"user-1".*\nStopped\.\n$/);
  },
  SLOW,
);

test(
  'a grace period does not keep the process alive, and its cleanups still run',
  async () => {
    expect(await runTs('test/adapters/fixtures/shutdown.ts')).toBe('cleanup\n');
  },
  SLOW,
);

test(
  'the type tests compile',
  async () => {
    expect(await tsc(['--project', 'test/types'])).toBe('');
  },
  SLOW,
);
