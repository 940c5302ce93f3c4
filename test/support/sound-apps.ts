import DataLoader from 'dataloader';
import express from 'express';
import { rateLimit } from 'express-rate-limit';
import * as h from 'hookscope';
import { setTimeout as sleep } from 'node:timers/promises';

// Applications whose requests differ in what they do, though none sees another's context. Each has
// one route at `/`, for the user of its bearer token.

const { useUser } = h.createUserHook(() => ({ id: h.useBearerToken() }));
const [useCurrency] = h.createHook({ data: () => 'EUR' });
const serve = (handle, ...steps) =>
  express()
    .use(h.hooksMiddleware(), ...steps)
    .get('/', async (req, res) => res.json(await handle()));

export const soundApps = {
  'a cache that expires'() {
    let [rates, until] = [undefined, 0];
    return serve(async () => {
      if (Date.now() > until)
        [rates, until] = [sleep(3).then(() => useCurrency()), Date.now() + 10];
      return [await rates, await useUser()];
    });
  },
  'a rate limiter': () => serve(() => useUser(), rateLimit({ limit: 11, windowMs: 600_000 })),
  'a loader for each request'() {
    const load = async (ids) => sleep(2, ids.map(() => useCurrency()).fill(await useUser()));
    const [useLoader] = h.createHook({ data: () => new DataLoader(load) });
    return serve(() => useLoader().loadMany([1, 2, 3]));
  },
  'a list that grows'() {
    const orders = [];
    return serve(() => (orders.push(1), Promise.all(orders.map(() => useUser()))));
  },
  'work after the answer': () =>
    serve(() => {
      h.waitUntil(sleep(10).then(() => useUser()));
      void sleep(30).then(() => h.useRequestId());
      return null;
    }),
};
