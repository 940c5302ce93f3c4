import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, symlinkSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { join, relative, resolve } from 'node:path';
import { json } from 'node:stream/consumers';
import { expect } from '@jest/globals';
import { docExamples, writeExamples } from '../support/doc-examples.js';
import { until } from '../support/helpers';
import { writeFiles } from '../support/packed';

const FIXTURES = 'test/servers/fixtures';
const PATIENCE_MS = 30_000;

export const quietEnv = {
  ...process.env,
  NODE_ENV: 'production',
  NEXT_TELEMETRY_DISABLED: '1',
  // Else Next.js may ask the registry for what it misses in the checkout's lock file.
  NEXT_IGNORE_INCORRECT_LOCKFILE: '1',
};
export const eventually = (condition) => until(condition, PATIENCE_MS);

export const examples = docExamples()
  .filter(({ file }) => file.startsWith('any-server/'))
  .map(({ file, code }) => ({ file: relative('any-server', file), code }));

/** Makes an application, inside a packed project, of the page's examples and a folder of fixtures. */
export function application(project, name) {
  const cwd = join(project, name);
  writeExamples(cwd, examples);
  writeFiles(cwd, { 'package.json': { type: 'module' } });
  cpSync(join(FIXTURES, name), cwd, { recursive: true });
  cpSync(join(FIXTURES, 'probe.js'), join(cwd, 'probe.js'));
  symlinkSync(resolve('test/servers/node_modules'), join(cwd, 'node_modules'));
  return cwd;
}

async function listen(server) {
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return server.address().port;
}

const accepts = (port) =>
  new Promise((resolve) => {
    const socket = connect(port, '127.0.0.1', () => (socket.destroy(), resolve(true)));
    socket.on('error', () => resolve(false));
  });

/** Starts a server, and resolves as soon as its port is open. It hears what `probe.js` reports. */
export async function start(cwd, args, env = {}) {
  const steps = [];
  const waiting = new Map();
  const probe = createServer(async (req, res) => {
    const { id, step, user } = await json(req);
    steps.push({ id, text: user ? `${step} ${user}` : step });
    if (step === 'waiting') waiting.set(id, res);
    else res.end();
  });
  const PROBE_URL = `http://127.0.0.1:${await listen(probe)}`;
  const spare = createServer();
  const port = await listen(spare);
  await once(spare.close(), 'close');

  const child = spawn(process.execPath, args, {
    cwd,
    env: { ...quietEnv, HOST: '127.0.0.1', PORT: port, PROBE_URL, ...env },
  });
  const exited = once(child, 'close');
  const url = `http://127.0.0.1:${port}`;
  const server = {
    url,
    stdout: '',
    stderr: '',
    stepsOf: (id) => steps.filter((step) => step.id === id).map(({ text }) => text),
    reached: (id, step) =>
      eventually(() => server.stepsOf(id).some((text) => text.startsWith(step))),
    release: (id) => waiting.get(id).end(),
    fetch: (path, { id, session, headers, ...init } = {}) =>
      fetch(url + path, {
        redirect: 'manual',
        ...init,
        headers: {
          ...(id && { 'x-request-id': id }),
          ...(session && { cookie: `session=${session}` }),
          ...headers,
        },
      }),
    /** Waits for an error that a test has caused, so that it does not count against the server. */
    async logs(text, times = 1) {
      await eventually(() => server.stderr.split(text).length > times);
      expect(server.stderr).not.toContain('HookWarning');
      server.stderr = '';
    },
    async stop() {
      child.kill('SIGKILL');
      await exited;
      probe.close().closeAllConnections();
    },
  };
  child.stdout.on('data', (text) => (server.stdout += text));
  child.stderr.on('data', (text) => (server.stderr += text));
  try {
    await eventually(() => {
      if (child.exitCode !== null) throw new Error(`The server has exited: ${server.stderr}`);
      return accepts(port);
    });
  } catch (error) {
    await server.stop();
    throw error;
  }
  return server;
}

let visits = 0;

/** Two visitors of each of the sessions in the docs' `user.ts`. */
export const newVisitors = () =>
  ['first', 'second', 'first', 'second'].map((name, index) => ({
    id: `visit-${++visits}`,
    session: `s${(index % 2) + 1}`,
    name,
  }));

/** Lets the visitors' `work()` go on, last first, once all are waiting. Each must keep its own user. */
export async function expectOwnContexts(server, visitors) {
  for (const { id } of visitors) await server.reached(id, 'waiting');
  for (const { id, name } of visitors.toReversed()) {
    expect(server.stepsOf(id)).toEqual([`waiting ${name}`]);
    server.release(id);
    await server.reached(id, 'cleanup');
  }
  expect(visitors.map(({ id }) => server.stepsOf(id))).toEqual(
    visitors.map(({ name }) => [`waiting ${name}`, `done ${name}`, `cleanup ${name}`]),
  );
}

/** Overlaps the visitors. `visit` calls `work()` on the server, and gives a text with its result. */
export async function expectOwnAnswers(server, visit) {
  const visitors = newVisitors();
  const [answers] = await Promise.all([
    Promise.all(visitors.map(visit)),
    expectOwnContexts(server, visitors),
  ]);
  expect(answers.map((text) => [...new Set(text.match(/Served \w+/g))])).toEqual(
    visitors.map(({ name }) => [`Served ${name}`]),
  );
}
