// Builds the docs' recipes into applications, and runs each in a process of its own.

import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { cpSync, symlinkSync } from 'node:fs';
import { createServer } from 'node:http';
import { connect } from 'node:net';
import { join, relative, resolve } from 'node:path';
import { json } from 'node:stream/consumers';
import { afterAll, afterEach, beforeAll, expect } from '@jest/globals';
import { docExamples, writeExamples } from '../../support/doc-examples.js';
import { until } from '../../support/helpers';
import { writeFiles } from '../../support/packed';
import { run } from '../../support/run';

const FIXTURES = 'test/servers/fixtures';
const PATIENCE_MS = 30_000;
export const BUILD_MS = 300_000;

const quietEnv = {
  ...process.env,
  NODE_ENV: 'production',
  NEXT_TELEMETRY_DISABLED: '1',
  NUXT_TELEMETRY_DISABLED: '1',
  // Else Next.js may ask the registry for what it misses in the checkout's lock file.
  NEXT_IGNORE_INCORRECT_LOCKFILE: '1',
};
export const eventually = (condition) => until(condition, PATIENCE_MS);

/** Makes an application, beside the packed package, of a page's examples and a folder of fixtures. */
export function application(page, name) {
  const cwd = resolve('.cache/servers', name);
  const examples = docExamples()
    .filter(({ file }) => file.startsWith(`${page}/`))
    .map(({ file, code }) => ({ file: relative(page, file), code }));
  writeExamples(cwd, examples);
  writeFiles(cwd, { 'package.json': { type: 'module' } });
  for (const folder of ['shared', name]) cpSync(join(FIXTURES, folder), cwd, { recursive: true });
  symlinkSync(resolve('test/servers/node_modules'), join(cwd, 'node_modules'));
  return cwd;
}

/** Runs a framework's build in a network that has only loopback, because builds call out. */
export function build(cwd, args) {
  const asRoot = process.getuid() === 0 ? [] : ['--map-root-user'];
  const offline = [...asRoot, '--net', 'sh', '-c', 'ip link set lo up && exec "$@"', 'sh'];
  return run('unshare', [...offline, process.execPath, ...args], { cwd, env: quietEnv });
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
  let stdout = '';
  let stderr = '';
  const server = {
    url,
    output: () => stdout,
    takeErrors() {
      const taken = stderr;
      stderr = '';
      return taken;
    },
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
    text: async (path, init) => (await server.fetch(path, init)).text(),
    /** Waits for an error that a test has caused, so that it does not count against the server. */
    async logs(text, times = 1) {
      await eventually(() => stderr.split(text).length > times);
      expect(server.takeErrors()).not.toContain('HookWarning');
    },
    /** The same for a warning, and the error that comes with it. */
    async warns(code, text) {
      await eventually(() => stderr.includes(`[${code}] HookWarning`) && stderr.includes(text));
      stderr = '';
    },
    async stop() {
      child.kill('SIGKILL');
      await exited;
      probe.close().closeAllConnections();
    },
  };
  child.stdout.on('data', (text) => (stdout += text));
  child.stderr.on('data', (text) => (stderr += text));
  try {
    await eventually(() => {
      if (child.exitCode !== null) throw new Error(`The server has exited: ${stderr}`);
      return accepts(port);
    });
  } catch (error) {
    await server.stop();
    throw error;
  }
  return server;
}

export const startScript = (page, name) =>
  start(application(page, name), ['--import', 'tsx', 'app.js']);

/** Runs a server for the tests of a file, and fails one that leaves a warning or an error unclaimed. */
export function serving(begin) {
  const server = {};
  beforeAll(async () => void Object.assign(server, await begin()), BUILD_MS);
  afterEach(() => expect(server.takeErrors()).toBe(''));
  afterAll(() => server.stop?.());
  return server;
}
