import 'reflect-metadata';
import { expect, test } from '@jest/globals';
import { ApplicationConfig, HttpAdapterHost, ModulesContainer } from '@nestjs/core';
import { HooksModule } from 'hookscope/nest';
import { withCode } from '../support/helpers';
import { mountOnPlatform } from '../../adapters/nest/http';

test('HooksModule refuses a Nest that lacks the registry of 11.1.4', () => {
  const modules = Object.assign(new ModulesContainer(), { getRpcTargetRegistry: undefined });
  expect(
    () => new HooksModule({}, new HttpAdapterHost(), new ApplicationConfig(), modules),
  ).toThrow(withCode('HOOK_INVALID_ARGUMENT', '11.1.4 or later'));
});

test('HooksModule refuses a platform that is neither Express nor Fastify', () => {
  expect(() => mountOnPlatform({ getType: () => 'koa' }, {})).toThrow(
    withCode('HOOK_INVALID_ARGUMENT', 'not koa'),
  );
});
