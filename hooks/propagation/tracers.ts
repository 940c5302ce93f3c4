/**
 * Whether the process has a tracer, which may replace `baggage` on a request that goes out, or add
 * to it what an outside client sent. Each of these leaves a mark on the global object.
 */
export function hasTracer(): boolean {
  return MARKS.some((mark) => mark in globalThis);
}

const MARKS = [
  Symbol.for('opentelemetry.js.api.1'),
  Symbol.for('dd-trace'),
  '_ddtrace',
  '__SENTRY__',
];
