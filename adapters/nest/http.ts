import type { IncomingMessage, ServerResponse } from 'node:http';
import type { AbstractHttpAdapter } from '@nestjs/core';
import type { RequestSettings } from '../../hooks/request/current';
import { misuse } from '../../src/util/checks';
import { copySignature, wrapMethod, type Method } from '../../src/util/methods';
import { guardStep } from '../express/steps';
import { lifecycleOf } from '../lifecycle/lifecycle';
import { createMiddleware } from '../middleware';
import { enterNodeRequest } from '../node/enter';
import { NodeView } from '../node/view';

const mounted = new WeakSet<object>();

/** Mounts the adapter on Express or Fastify. An application without HTTP has no `platform`. */
export function mountOnPlatform(
  platform: AbstractHttpAdapter | undefined,
  settings: RequestSettings,
): void {
  if (!platform || mounted.has(platform)) return;
  mounted.add(platform);
  const type = platform.getType();
  if (type === 'express') {
    platform.use(createMiddleware(settings));
  } else if (type === 'fastify') {
    platform.getInstance().addHook('onRequest', createMiddleware(settings));
    guardMiddleware(platform, settings);
  } else {
    throw misuse(
      `HooksModule is for Express and Fastify, not ${type}. Use that framework's adapter.`,
    );
  }
}

/**
 * Nest runs all middleware in one hook of Fastify, which may come before the adapter's. So each
 * opens the context if it must, and has a guard of its own, as on Express.
 */
function guardMiddleware(platform: AbstractHttpAdapter, settings: RequestSettings): void {
  const guard = (step: Method, isAwaited: boolean): Method => {
    const guarded = guardStep(step, { isAwaited });
    return copySignature((req: IncomingMessage, res: ServerResponse, next: unknown) => {
      if (!lifecycleOf(req)) enterNodeRequest(new NodeView(req, res), settings);
      return guarded(req, res, next);
    }, step);
  };
  const guardAll = (args: unknown[], isAwaited: boolean): unknown[] =>
    args.map((arg) => (typeof arg === 'function' ? guard(arg as Method, isAwaited) : arg));
  wrapMethod(platform, 'use', (args, call) => call(guardAll(args, false)));
  wrapMethod(platform, 'createMiddlewareFactory', async (_, call) => {
    const add = (await call()) as Method;
    return (...args: unknown[]) => add(...guardAll(args, true));
  });
}
