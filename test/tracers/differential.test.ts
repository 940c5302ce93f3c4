import { cpSync } from 'node:fs';
import { beforeAll, describe, expect, test } from '@jest/globals';
import { packedProject } from '../support/packed';
import { run } from '../support/run';
import { setUps } from './fixtures/set-ups.mjs';

// What the real tracers send for one application, with the packed adapter and with a step of the
// same name that does nothing.

const ORDER = 'GET /regions/eu/shops/s1/orders/7';
let cwd;

beforeAll(async () => {
  cwd = await packedProject('tracers', 'test/tracers');
  cpSync('test/tracers/fixtures', cwd, { recursive: true });
});

/** In a network that has only loopback, because tracers call out. */
async function record(...args) {
  const asRoot = process.getuid() === 0 ? [] : ['--map-root-user'];
  const offline = [...asRoot, '--net', 'sh', '-c', 'ip link set lo up && exec "$@"', 'sh'];
  const options = { cwd, timeout: 100_000, maxBuffer: 2 ** 26 };
  return JSON.parse(
    await run('unshare', [...offline, process.execPath, 'record.mjs', ...args], options),
  );
}

const flatten = (spans) => spans.flatMap((span) => [span, ...flatten(span.children)]);

/** A line for each span, indented under its parent. */
function outline(spans, indent = '') {
  return spans.flatMap(({ name, route, error, children }) => [
    indent +
      [name, route && `route: ${route}`, error && `error: ${error}`].filter(Boolean).join(' | '),
    ...outline(children, `${indent}  `),
  ]);
}

function outlines({ requests }) {
  return Object.fromEntries(
    Object.entries(requests).map(([title, { spans }]) => [title, outline(spans)]),
  );
}

describe.each(['dd-trace', 'sentry', 'opentelemetry'])('%s', (tracer) => {
  describe.each(Object.keys(setUps))('on %s', (setUp) => {
    let control;
    let mounted;
    beforeAll(async () => {
      [control, mounted] = await Promise.all(
        ['control', 'mounted'].map((mode) => record(tracer, setUp, mode)),
      );
    });

    /** The control's spans for a request, once for each round. */
    const tracesOf = (request) =>
      [1, 2, 3].map((round) => control.requests[`${round}: ${request}`].spans);

    test('only the run with the adapter has contexts', () => {
      expect([control.hasContext, mounted.hasContext]).toEqual([false, true]);
    });

    test('the control has a trace for each request', () => {
      const untraced = Object.entries(control.requests).filter(([, { spans }]) => !spans.length);
      expect(untraced).toEqual([]);
    });

    test('the control has routes', () => {
      const route = '/regions/:region/shops/:shop/orders/:id';
      for (const spans of tracesOf(ORDER))
        expect(spans).toMatchObject([{ name: expect.stringContaining(route), route }]);
    });

    test("the control has the handler's span under the request's", () => {
      for (const [root] of tracesOf(ORDER))
        expect(flatten(root.children).map(({ name }) => name)).toContainEqual(
          expect.stringContaining('load order'),
        );
    });

    // dd-trace makes none for Fastify's hooks.
    if (!(tracer === 'dd-trace' && setUp.includes('Fastify'))) {
      test("the control has spans for the framework's steps", () => {
        for (const [root] of tracesOf(ORDER))
          expect(flatten(root.children).length).toBeGreaterThan(4);
      });
    }

    test.each(['thrown', 'rejected', 'passed'])('the control has the error that is %s', (kind) => {
      for (const spans of tracesOf(`GET /${kind}/1`))
        expect(flatten(spans).map(({ error }) => error)).toContain(kind);
    });

    test('the adapter changes no name, route, parent or error', () => {
      expect(outlines(mounted)).toEqual(outlines(control));
    });

    test('the adapter changes no attribute or answer', () => {
      // One request at a time, to keep a failure short.
      for (const [title, request] of Object.entries(control.requests))
        expect({ [title]: mounted.requests[title] }).toEqual({ [title]: request });
    });

    test('the adapter changes no span outside the requests', () => {
      expect(mounted.outsideRequests).toEqual(control.outsideRequests);
    });
  });
});
