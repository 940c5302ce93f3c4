import { randomUUID } from 'node:crypto';
import { afterEach, describe, expect, test } from '@jest/globals';
import { Client } from '@modelcontextprotocol/sdk/client/index.js';
import { SSEClientTransport } from '@modelcontextprotocol/sdk/client/sse.js';
import { StreamableHTTPClientTransport } from '@modelcontextprotocol/sdk/client/streamableHttp.js';
import { SSEServerTransport } from '@modelcontextprotocol/sdk/server/sse.js';
import { StreamableHTTPServerTransport } from '@modelcontextprotocol/sdk/server/streamableHttp.js';
import { asCaller, createMcpServer } from 'docs/ai/mcp';
import { sessions, useUserOrThrow } from 'docs/ai/user';
import { onCleanup, useBearerToken } from 'hookscope';
import { checkIsolation, mockHook } from 'hookscope/testing';
import { z } from 'zod';
import { gate } from '../support/helpers';
import { meeting, strictServers } from './support/in-process';

const clients = [];
afterEach(() => Promise.all(clients.splice(0).map((client) => client.close())));
const { serve, warningCodes } = strictServers();
const USERS = ['first', 'second'];
for (const name of USERS) sessions.set(name, { name });

function overSse(create) {
  const transports = new Map();
  return async (req, res) => {
    const id = new URL(req.url, 'http://localhost').searchParams.get('sessionId');
    if (id) return transports.get(id).handlePostMessage(req, res);
    const transport = new SSEServerTransport('/messages', res);
    transports.set(transport.sessionId, transport);
    res.on('close', () => res.end());
    await create().connect(transport);
  };
}

function overHttp(create) {
  const transports = new Map();
  return async (req, res) => {
    let transport = transports.get(req.headers['mcp-session-id']);
    if (!transport) {
      transport = new StreamableHTTPServerTransport({
        sessionIdGenerator: randomUUID,
        onsessioninitialized: (id) => void transports.set(id, transport),
      });
      await create().connect(transport);
    }
    await transport.handleRequest(req, res);
  };
}

/** A session, whose `token` can be changed between its calls. */
async function connect(Transport, url, token) {
  const client = new Client({ name: 'test', version: '1.0.0' });
  const session = {
    token,
    async call(name) {
      const { content, isError } = await client.callTool({ name, arguments: {} });
      return isError ? { error: content[0].text } : content[0].text;
    },
  };
  function signedFetch(target, init) {
    const headers = new Headers(init?.headers);
    headers.set('authorization', `Bearer ${session.token}`);
    return fetch(target, { ...init, headers });
  }
  clients.push(client);
  await client.connect(new Transport(new URL(url), { fetch: signedFetch }));
  return session;
}

const whoami = async () => ({ content: [{ type: 'text', text: (await useUserOrThrow()).name }] });

/** The recipe's server, with one more tool. */
const withTool =
  (tool, config = {}) =>
  () => {
    const server = createMcpServer();
    server.registerTool('other', config, tool);
    return server;
  };

/** Resolves when the current context has closed. */
function closed() {
  const cleaned = gate();
  onCleanup(() => void setImmediate(cleaned.open));
  return cleaned;
}

describe.each([
  ['SSE', overSse, SSEClientTransport],
  ['streamable HTTP', overHttp, StreamableHTTPClientTransport],
])('over %s', (_, listener, Transport) => {
  test('overlapping tools run as their callers', async () => {
    const url = await serve(listener(createMcpServer));
    const callers = await Promise.all(USERS.map((user) => connect(Transport, url, user)));
    const meet = meeting(2);
    mockHook(useUserOrThrow, () => meet().then(() => sessions.get(useBearerToken())));
    expect(await Promise.all(callers.map(({ call }) => call('whoami')))).toEqual(USERS);
  });

  test('a tool runs as its caller, and not as whoever opened the session', async () => {
    const session = await connect(Transport, await serve(listener(createMcpServer)), 'first');
    session.token = 'second';
    expect(await session.call('whoami')).toBe('second');
    session.token = 'unknown';
    expect(await session.call('whoami')).toEqual({ error: 'Authentication is required.' });
  });

  test('the recipe passes checkIsolation', async () => {
    const url = await serve(listener(createMcpServer));
    const callers = await Promise.all(USERS.map((user) => connect(Transport, url, user)));
    await checkIsolation(async (copy) =>
      expect(await callers[copy % 2].call('whoami')).toBe(USERS[copy % 2]),
    );
  });
});

test('over streamable HTTP, a tool without asCaller is right', async () => {
  const meet = meeting(2);
  const url = await serve(overHttp(withTool(() => meet().then(whoami))));
  const callers = await Promise.all(
    USERS.map((user) => connect(StreamableHTTPClientTransport, url, user)),
  );
  expect(await Promise.all(callers.map(({ call }) => call('other')))).toEqual(USERS);
});

test.each([
  ['a tool without asCaller', withTool(() => closed().then(whoami))],
  [
    'a slow input schema',
    withTool(asCaller(whoami), {
      inputSchema: z.object({}).refine(() => closed().then(() => true)),
    }),
  ],
])('over SSE, %s throws once its request has closed', async (_, create) => {
  const { call } = await connect(SSEClientTransport, await serve(overSse(create)), 'first');
  expect(await call('other')).toEqual({
    error: expect.stringContaining('a context that has closed'),
  });
  expect(warningCodes()).toEqual(['HOOK_CONTEXT_CLOSED']);
});

test('over SSE, a tool with asCaller outlives its request', async () => {
  const meet = meeting(2);
  function tool() {
    const answered = closed();
    return asCaller(() => answered.then(meet).then(whoami))();
  }
  const url = await serve(overSse(withTool(tool)));
  const callers = await Promise.all(USERS.map((user) => connect(SSEClientTransport, url, user)));
  expect(await Promise.all(callers.map(({ call }) => call('other')))).toEqual(USERS);
});
