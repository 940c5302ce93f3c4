import { getRequestListener } from '@hono/node-server';
import { expect, test } from '@jest/globals';
import * as ai from 'ai';
import { MockLanguageModelV4 } from 'ai/test';
import { chat } from 'docs/ai/chat';
import { sessions, useUserOrThrow } from 'docs/ai/user';
import { onCleanup, useAbortSignal } from 'hookscope';
import { hooksHandler } from 'hookscope/fetch';
import { checkIsolation } from 'hookscope/testing';
import { allClosed, gate, sleep, until } from '../support/helpers';
import { strictServers } from './support/in-process';

const { serve, errors, warningCodes } = strictServers();
const USERS = ['first', 'second'];
for (const name of USERS) sessions.set(name, { name });

const START = [
  { type: 'text-start', id: '1' },
  { type: 'text-delta', id: '1', delta: 'Hello' },
];
const REST = [
  { type: 'text-delta', id: '1', delta: ' there' },
  { type: 'text-end', id: '1' },
  {
    type: 'finish',
    finishReason: { unified: 'stop' },
    usage: { inputTokens: { total: 1 }, outputTokens: { total: 2 } },
  },
];

/** Says a word, and calls `onPause` with the function that says the rest. */
const modelThatPauses = (onPause) =>
  new MockLanguageModelV4({
    doStream: async () => ({
      stream: new ReadableStream({
        start(controller) {
          const say = (parts) => parts.forEach((part) => controller.enqueue(part));
          say(START);
          onPause(() => (say(REST), controller.close()));
        },
      }),
    }),
  });

function store() {
  const saved = [];
  async function save(messages) {
    await sleep(1);
    const texts = messages.flatMap(({ parts }) => parts.flatMap(({ text }) => text ?? []));
    saved.push([(await useUserOrThrow()).name, ...texts].join(' | '));
  }
  return { saved, save };
}

const serveFetch = (handler) =>
  serve(getRequestListener(handler, { overrideGlobalObjects: false }));

function ask(url, user) {
  const messages = [{ id: 'm', role: 'user', parts: [{ type: 'text', text: `I am ${user}` }] }];
  const headers = { authorization: `Bearer ${user}`, 'content-type': 'application/json' };
  return fetch(url, { method: 'POST', headers, body: JSON.stringify({ messages }) });
}

const read = async (url, user) => (await ask(url, user)).text();
const WHOLE = USERS.map((user) => `${user} | I am ${user} | Hello there`);

test('each chat is saved as its user, also when one request ends both answers', async () => {
  const { saved, save } = store();
  const paused = [];
  const model = modelThatPauses((finish) => {
    if (paused.push(finish) === 2) setImmediate(() => paused.forEach((goOn) => goOn()));
  });
  const url = await serveFetch(chat(model, save));
  for (const text of await Promise.all(USERS.map((user) => read(url, user))))
    expect(text).toMatch(/Hello.* there/s);
  expect(saved.sort()).toEqual(WHOLE);
});

test('the whole answer is saved after the clients have left, and before the cleanups', async () => {
  const { saved, save } = store();
  const [paused, savedAtCleanup] = [[], []];
  const model = modelThatPauses((finish) => {
    paused.push({ finish, signal: useAbortSignal() });
    onCleanup(() => savedAtCleanup.push(saved.length));
  });
  const url = await serveFetch(chat(model, save));
  for (const user of USERS) await (await ask(url, user)).body.cancel();
  await until(() => paused.filter(({ signal }) => signal.aborted).length === 2);
  for (const [at, { finish }] of paused.entries()) {
    finish();
    await until(() => savedAtCleanup.length > at);
  }
  expect([saved, savedAtCleanup]).toEqual([WHOLE, [1, 2]]);
});

test('an error of save reaches onError', async () => {
  const failure = new Error('disk full');
  const model = modelThatPauses((finish) => useAbortSignal().addEventListener('abort', finish));
  const url = await serveFetch(chat(model, () => Promise.reject(failure)));
  await (await ask(url, 'first')).body.cancel();
  await allClosed();
  expect(errors()).toEqual([failure]);
});

test('the recipe passes checkIsolation', async () => {
  const url = await serveFetch(chat(modelThatPauses(setImmediate), store().save));
  await checkIsolation((copy) => read(url, USERS[copy % 2]));
});

test("without waitUntil, streamText's onEnd saves nothing after the client has left, and strict warns", async () => {
  const { saved, save } = store();
  const ended = gate();
  // For a second after its client has left, a stream's context is not yet held to be closed.
  const model = modelThatPauses((finish) => onCleanup(() => void setTimeout(finish, 1100)));
  const naive = hooksHandler(() => {
    const result = ai.streamText({
      model,
      prompt: 'Hi',
      onEnd: () => save([]).finally(ended.open),
    });
    result.consumeStream();
    return ai.createUIMessageStreamResponse({
      stream: ai.toUIMessageStream({ stream: result.stream }),
    });
  });
  await (await ask(await serveFetch(naive), 'first')).body.cancel();
  await ended;
  expect([saved, warningCodes()]).toEqual([[], ['HOOK_CONTEXT_CLOSED']]);
});
