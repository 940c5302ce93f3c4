// What overlapping visitors must find on every server of the harness.

import { expect, test } from '@jest/globals';

let visits = 0;

/** Two visitors of each of the sessions in `sessions.ts`. */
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

export async function put(server, path, session, body) {
  const headers = { 'content-type': 'application/json' };
  const response = await server.fetch(path, { method: 'PUT', session, headers, body });
  return [response.status, await response.json()];
}

export function testStatuses(server, refusalOf = (body) => body) {
  test('hooks have the user, the params and the body', async () => {
    expect(await put(server, '/items/a%20b', 's2', '{"quantity":2}')).toEqual([
      200,
      { name: 'second', id: 'a b', quantity: 2 },
    ]);
  });

  test('an UnauthorizedError is a 401', async () => {
    const [status, body] = await put(server, '/items/7', 'unknown', '{"quantity":2}');
    expect([status, refusalOf(body).code]).toEqual([401, 'HOOK_UNAUTHORIZED']);
  });

  test('a ValidationError is a 400 with its issues', async () => {
    const [status, body] = await put(server, '/items/7', 's1', '{"quantity":"two"}');
    expect([status, refusalOf(body).issues]).toMatchObject([400, [{ path: 'quantity' }]]);
  });

  test('malformed JSON is a 400', async () => {
    expect((await put(server, '/items/7', 's1', '{'))[0]).toBe(400);
  });
}

export async function expectHiddenFailure(server) {
  const response = await server.fetch('/broken');
  expect(response.status).toBe(500);
  expect(await response.text()).not.toContain('out of stock');
}

/** Every visitor has the head of the page before any `work()` goes on. */
export async function expectStreamed(server) {
  const visitors = newVisitors();
  const responses = await Promise.all(
    visitors.map((visitor) => server.fetch('/streamed', visitor)),
  );
  const pages = Promise.all(responses.map((response) => response.text()));
  await expectOwnContexts(server, visitors);
  expect((await pages).map((page) => [...new Set(page.match(/Loading|Served \w+/g))])).toEqual(
    visitors.map(({ name }) => ['Loading', `Served ${name}`]),
  );
}

/** A client leaves while its `work()` waits. Then a whole other request passes, so the server knows. */
export async function abandon(server, path) {
  const [visitor, other] = newVisitors();
  const leaving = new AbortController();
  const left = server
    .text(path, { ...visitor, signal: leaving.signal })
    .catch((error) => error.name);
  await server.reached(visitor.id, 'waiting');
  leaving.abort();
  expect(await left).toBe('AbortError');
  await Promise.all([server.text(path, other), expectOwnContexts(server, [other])]);
  return visitor;
}

export const expectWorkToOutliveClient = async (server, path) =>
  expectOwnContexts(server, [await abandon(server, path)]);
