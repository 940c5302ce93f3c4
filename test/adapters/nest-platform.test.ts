import 'reflect-metadata';
import { describe, expect, test } from '@jest/globals';
import {
  Catch,
  Controller,
  Inject,
  Injectable,
  Logger,
  Module,
  Param,
  Post,
  UseFilters,
  UseGuards,
  UseInterceptors,
  VersioningType,
} from '@nestjs/common';
import { NestFactory } from '@nestjs/core';
import { ExpressAdapter } from '@nestjs/platform-express';
import { FastifyAdapter } from '@nestjs/platform-fastify';
import {
  createHook,
  hooksMiddleware,
  UnauthorizedError,
  useBody,
  useParams,
  useRequestId,
  useValidatedBody,
} from 'hookscope';
import { tap } from 'rxjs';
import { z } from 'zod';
import { JSON_TYPE, post } from '../support/bodies';
import { isolate, sleep } from '../support/helpers';
import { servers } from '../support/serve';

isolate();
const { start } = servers();
Logger.overrideLogger(false);

const [useTrail] = createHook({ data: () => [] });
const visit = (place) => useTrail().push(`${place} ${useRequestId()}`);

@Injectable()
class Singleton {
  async read() {
    await sleep(5);
    visit('service');
    return { trail: useTrail(), body: useBody(), id: useParams().id };
  }
}

@Catch(RangeError)
class Filter {
  catch(error, host) {
    visit('filter');
    host.switchToHttp().getResponse().status(418).send({ trail: useTrail() });
  }
}

@Controller({ path: 'items', version: '1' })
@UseGuards({ canActivate: async () => visit('guard') > 0 })
@UseInterceptors({
  intercept: (context, next) => (
    visit('interceptor'),
    next.handle().pipe(tap(() => visit('after')))
  ),
})
@UseFilters(new Filter())
class Items {
  constructor(@Inject(Singleton) private readonly singleton) {}

  @Post(':id')
  create(@Param('id', { transform: (id) => (visit('pipe'), id) }) id) {
    visit('controller');
    if (id === 'fail') throw new RangeError();
    if (id === 'private') throw new UnauthorizedError();
    if (id === 'invalid') useValidatedBody(z.string());
    return this.singleton.read();
  }
}

@Module({ controllers: [Items], providers: [Singleton] })
class App {
  configure(consumer) {
    consumer.apply((req, res, next) => (visit('middleware'), next())).forRoutes(Items);
  }
}

// Without HooksModule, as on a Nest that is too old for it.
function createOnExpress(appModule) {
  const adapter = new ExpressAdapter();
  adapter.use(hooksMiddleware());
  return NestFactory.create(appModule, adapter);
}

function createOnFastify(appModule) {
  const adapter = new FastifyAdapter();
  adapter.getInstance().addHook('onRequest', hooksMiddleware());
  return NestFactory.create(appModule, adapter);
}

describe.each([
  ['Express', createOnExpress],
  ['Fastify', createOnFastify],
])('NestJS on %s', (_, create) => {
  test('every layer shares the context, with a global prefix and URI versioning', async () => {
    const app = await create(App);
    await app.setGlobalPrefix('api').enableVersioning({ type: VersioningType.URI }).init();
    await app.getHttpAdapter().getInstance().ready?.();
    const client = await start(app.getHttpServer());
    const send = (path, id) =>
      client.send(`/api/v1/items/${path}`, { id, ...post(JSON_TYPE), parts: ['{"n"', ':1}'] });
    const trail = (id, ...last) =>
      ['middleware', 'guard', 'interceptor', 'pipe', 'controller', ...last].map(
        (place) => `${place} ${id}`,
      );

    await Promise.all(
      ['a', 'b', 'c'].map(async (id) => {
        expect((await send(7, id)).json()).toEqual({
          trail: trail(id, 'service', 'after'),
          body: { n: 1 },
          id: '7',
        });
        expect((await send('fail', id)).json()).toEqual({ trail: trail(id, 'filter') });
      }),
    );
    expect([(await send('invalid')).status, (await send('private')).status]).toEqual([400, 401]);
  });
});
