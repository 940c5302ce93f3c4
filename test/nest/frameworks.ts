// Stands in for support/frameworks.ts, so that the adapter contract and the soak run on NestJS.

import { Readable } from 'node:stream';
import { hooksMiddleware } from 'hookscope';
import { isStream, MOUNT, sendNode } from '../support/frameworks.js';
import { stacks } from './stacks';

export { listen, MOUNT } from '../support/frameworks.js';

async function create({ load, platform }, { handler, steps, options }) {
  const nest = await load();
  const isFastify = platform === 'Fastify';

  class Items {
    async serve(request, reply) {
      if (!isFastify) return sendNode(reply, await handler({ req: request, res: reply }));
      const value = await handler({ req: request.raw, res: reply.raw });
      if (!reply.raw.finished)
        await reply.send(isStream(value) ? Readable.from(value) : JSON.stringify(value ?? null));
    }
  }
  // The soak's loader knows no decorators on parameters, so they are called.
  const { prototype } = Items;
  nest.Req()(prototype, 'serve', 0);
  nest.Res()(prototype, 'serve', 1);
  for (const decorate of [nest.All('items/:id'), nest.HttpCode(200)])
    decorate(prototype, 'serve', Object.getOwnPropertyDescriptor(prototype, 'serve'));
  nest.Controller()(Items);
  class App {}
  nest.Module({
    imports: options ? [nest.HooksModule.forRoot(options)] : [],
    controllers: [Items],
  })(App);

  const adapter = new nest[`${platform}Adapter`]();
  const app = await nest.NestFactory.create(App, adapter, {
    logger: false,
    bodyParser: false,
    abortOnError: false,
  });
  for (const step of steps) app.use(step === MOUNT ? hooksMiddleware() : step);
  if (isFastify) {
    adapter.getInstance().removeAllContentTypeParsers();
    adapter.getInstance().addContentTypeParser('*', (request, payload, done) => done(null));
  }
  await app.init();
  await adapter.getInstance().ready?.();
  return app.getHttpServer();
}

export const frameworks = stacks.map((stack) => ({
  name: stack.name,
  create: (app) => create(stack, app),
  ...{ raw: true, params: true, ip: true, parses: true, restores: true },
}));
