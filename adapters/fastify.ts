import type { FastifyPluginCallback, FastifyReply, FastifyRequest } from 'fastify';
import { useNative } from '../hooks/request/current';
import { misuse } from '../src/util/checks';
import { toSettings, type AdapterOptions } from './lifecycle/options';
import { createMiddleware } from './middleware';
import { decodingRule, type DecodingOption } from './fastify/decoding';

/**
 * Gives each request of Fastify its own context. Register it first.
 *
 * @example
 * app.register(hooksPlugin, { requestId: { echo: true } });
 */
export const hooksPlugin: FastifyPluginCallback<AdapterOptions & DecodingOption> = (
  app,
  options,
  done,
) => {
  if (typeof app?.addHook !== 'function') {
    throw misuse(
      'hooksPlugin is not to be called or added as a hook. Use app.register(hooksPlugin, options).',
    );
  }
  try {
    // These three are for `register` itself.
    const { prefix, logLevel, logSerializers, ...own } = options as Record<string, unknown>;
    app.addHook('onRequest', createMiddleware(toSettings('hooksPlugin', own, decodingRule)));
  } catch (error) {
    return done(error as Error);
  }
  done();
};

// Fastify's documented marks: the hook applies to the parent's routes, and the plugin has a name.
Object.assign(hooksPlugin, {
  [Symbol.for('skip-override')]: true,
  [Symbol.for('plugin-meta')]: { name: 'hookscope' },
});

/** Fastify's own objects for the current request. */
export function useFastify(): { request: FastifyRequest; reply: FastifyReply } {
  return useNative('Fastify', 'useFastify', 'hooksPlugin');
}
