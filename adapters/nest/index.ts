import { Dependencies, Logger, type DynamicModule } from '@nestjs/common';
import { ApplicationConfig, HttpAdapterHost, ModulesContainer } from '@nestjs/core';
import type { RequestSettings } from '../../hooks/request/current';
import { checkContextOptions, runHookContext } from '../../src/context/context';
import { drainHookContexts } from '../../src/context/drain';
import { processState } from '../../src/shared/process-state';
import { misuse } from '../../src/util/checks';
import { createDecorator } from '../../src/util/decorators';
import { decodingRule, type DecodingOption } from '../fastify/decoding';
import { toSettings, type AdapterOptions } from '../lifecycle/options';
import { answerClientErrors, watchGlobalErrors, watchHandlerErrors } from './errors';
import { mountOnPlatform } from './http';
import { watchGateways, watchMicroservice } from './messages';

// Nest shows this name to whoever imports the module without the call.
const SETTINGS = Symbol('the options of HooksModule.forRoot()');

/**
 * Gives each HTTP request, microservice message and gateway message of NestJS its own context.
 * `app.close()` waits for their pending work and cleanups.
 *
 * @example
 * Module({ imports: [HooksModule.forRoot({ onEnd: logOutcome })] });
 */
export class HooksModule {
  readonly #onInit: () => void;

  /** Takes the options of an adapter. Import it once, in the root module. */
  static forRoot(options?: AdapterOptions & DecodingOption): DynamicModule {
    const settings = toSettings('HooksModule.forRoot', options, decodingRule);
    // Not global: Nest shuts those down last, and this one must come before a database's.
    return { module: HooksModule, providers: [{ provide: SETTINGS, useValue: settings }] };
  }

  /** For Nest to call. */
  constructor(
    given: object,
    host: HttpAdapterHost,
    config: ApplicationConfig,
    modules: ModulesContainer,
  ) {
    if (!host.init$ || !modules.getRpcTargetRegistry)
      throw misuse(
        'HooksModule needs NestJS 11.1.4 or later. Upgrade, or mount hooksMiddleware().',
      );
    const settings = given as RequestSettings;
    const mount = (): void => mountOnPlatform(host.httpAdapter, settings);
    host.init$.subscribe(mount);
    modules
      .getRpcTargetRegistry<object>()
      .subscribe((server) => watchMicroservice(server, settings));
    watchGateways(config, settings);
    watchHandlerErrors(modules);
    answerClientErrors(config, host);
    const onInit = (): void => {
      // `init$` tells only of the first application that a testing module makes.
      mount();
      watchGlobalErrors(config);
    };
    this.#onInit = onInit;
  }

  /** For Nest to call, after the application has added its filters and before it adds its routes. */
  configure(): void {
    this.#onInit();
  }

  /** For Nest to call, after it has stopped its servers. */
  async onApplicationShutdown(): Promise<void> {
    const left = await drainHookContexts();
    if (left > 0)
      Logger.warn(`${left} contexts are still open, and may be cut off.`, 'HooksModule');
  }
}

Dependencies(SETTINGS, HttpAdapterHost, ApplicationConfig, ModulesContainer)(HooksModule);

/**
 * Runs each call of a method as `runHookContext` does, so the method returns a promise. For
 * `@Cron`, `@OnEvent` and a queue's processor.
 */
export function RunHookContext(options?: { inherit?: boolean | undefined }): MethodDecorator;
export function RunHookContext(...given: [{ inherit?: boolean | undefined }?]): MethodDecorator {
  const [options = {}] = given;
  const decorator = createDecorator('RunHookContext', given, (call) => {
    processState.hasServed = true;
    return runHookContext(call, options);
  });
  checkContextOptions('@RunHookContext', options);
  return decorator as MethodDecorator;
}
