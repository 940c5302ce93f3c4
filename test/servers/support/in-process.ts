// For the recipes whose server runs in the test's process.

import { createServer } from 'node:http';
import { afterEach, beforeEach } from '@jest/globals';
import { configureHooks } from 'hookscope';
import { autoMount } from 'hookscope/node';
import { gate, isolate } from '../../support/helpers';
import { servers } from '../../support/serve';

/** Turns on `strict` and `autoMount`, and fails a test that leaves a warning or an error unclaimed. */
export function strictServers() {
  const seen = isolate();
  const { start } = servers();
  beforeEach(() => {
    configureHooks({ strict: true });
    autoMount();
  });
  afterEach(() => autoMount()());
  return {
    ...seen,
    warningCodes: () => [...new Set(seen.warnings().map(({ code }) => code))],
    serve: async (listener) => `http://127.0.0.1:${(await start(createServer(listener))).port}`,
  };
}

/** Gives a function whose callers all wait until `count` of them have come. */
export function meeting(count) {
  const complete = gate();
  return () => {
    if (--count === 0) complete.open();
    return complete;
  };
}
