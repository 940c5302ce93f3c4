import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { describe, expect, test } from '@jest/globals';
import { createHook, runInGlobalContext } from 'hookscope';
import { frameworks } from '../../support/frameworks';
import { allClosed, isolate, sleep } from '../../support/helpers';
import { servers } from '../../support/serve';

// The adapter contract, part 3: a finished request is freed, while its connection is still open.

setFlagsFromString('--expose-gc');
const gc = runInNewContext('gc');

isolate();
const { serve } = servers();
const [, updateHeavy] = createHook({});

describe.each(frameworks)('$name', (framework) => {
  async function survivors(count, work = () => {}, patience = 6) {
    const payloads = [];
    const client = await serve(framework, ({ req = {}, res = {} }) => {
      // Node's cache of the Date header holds on to one request for up to a second.
      res.sendDate = false;
      const payload = {};
      payloads.push(new WeakRef(payload));
      updateHeavy((req.heavy = Promise.resolve(payload)));
      work();
    });
    for (let sent = 0; sent < count; sent += 20) {
      await Promise.all(Array.from({ length: Math.min(count, 20) }, () => client.send()));
    }
    await allClosed();
    expect(payloads).toHaveLength(count);
    const alive = () => payloads.filter((payload) => payload.deref()).length;
    for (let round = 0; round < patience && alive() > 0; round++) {
      await sleep(round * 550);
      gc();
    }
    return alive();
  }

  test('the states of 200 requests are all freed', async () => {
    expect(await survivors(200)).toBe(0);
  });

  test('so is one that starts a timer through runInGlobalContext, or first uses a process-scoped hook', async () => {
    const timers = [];
    const startTimer = () => timers.push(setInterval(() => {}, 60_000));
    const [usePool] = createHook({ scope: 'process', data: startTimer });
    try {
      expect(await survivors(1, () => (runInGlobalContext(startTimer), usePool()))).toBe(0);
      // The check can fail: a timer that is started in the context does keep it.
      expect(await survivors(1, startTimer, 1)).toBe(1);
    } finally {
      timers.forEach(clearInterval);
    }
  });
});
