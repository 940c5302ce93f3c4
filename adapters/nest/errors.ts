// Nest answers every error itself, so the framework beneath it sees none. To choose a filter, it
// asks `error instanceof Type` for the types of each. A type that notes the error and says no thus
// hears of it and changes nothing. An interceptor would miss a guard's error, cost each request,
// and make each handler wait for a subscriber, which a custom transport may never be.

import {
  Catch,
  HttpException,
  NotFoundException,
  UseFilters,
  type ArgumentsHost,
  type ExceptionFilter,
  type Type,
} from '@nestjs/common';
import {
  BaseExceptionFilter,
  MetadataScanner,
  type ApplicationConfig,
  type HttpAdapterHost,
  type ModulesContainer,
} from '@nestjs/core';
import { throwError } from 'rxjs';
import { ClientError, errorBody } from '../../hooks/request/client-errors';
import { currentRequest } from '../../hooks/request/current';
import { recordError, type Lifecycle } from '../lifecycle/lifecycle';
import { currentMessage } from './messages';

/** The `GATEWAY_METADATA` of @nestjs/websockets, which may not be installed. */
const GATEWAY = 'websockets:is_gateway';

const watched = new WeakSet<object>();

function createFilter(type: object, handle: ExceptionFilter['catch']): ExceptionFilter {
  class HooksFilter {
    catch = handle;
  }
  Catch(type as Type)(HooksFilter);
  return new HooksFilter();
}

function createListener(hear: (error: unknown) => void): ExceptionFilter {
  const hasInstance = (error: unknown): boolean => {
    hear(error);
    return false;
  };
  return createFilter({ [Symbol.hasInstance]: hasInstance }, () => {});
}

function record(error: unknown): void {
  const [message, request] = [currentMessage(), currentRequest()];
  if (message) message.failure ??= { error };
  else if (request) recordError(request as Lifecycle, error);
}

/** Nest asks a method's last filter first. */
export function watchHandlerErrors(modules: ModulesContainer): void {
  const listen = UseFilters(createListener(record));
  const scanner = new MetadataScanner();
  for (const { controllers, providers } of modules.values()) {
    const gateways = [...providers.values()].filter(
      ({ metatype }) => metatype && Reflect.hasMetadata(GATEWAY, metatype),
    );
    for (const { metatype } of [...controllers.values(), ...gateways]) {
      const prototype = metatype?.prototype as Record<string, object>;
      for (const name of scanner.getAllMethodNames(prototype)) {
        const value = prototype[name]!;
        if (!watched.has(value)) listen(prototype, name, { value });
        watched.add(value);
      }
    }
  }
}

/** For middleware and resolvers. Of the global filters too, Nest asks the last one first. */
export function watchGlobalErrors(config: ApplicationConfig): void {
  // That no route fits is an answer and no failure, as on a bare framework.
  config.addGlobalFilter(
    createListener((error) => error instanceof NotFoundException || record(error)),
  );
}

/** Added before the application's filters, so that Nest asks it after them. */
export function answerClientErrors(config: ApplicationConfig, http: HttpAdapterHost): void {
  const answer = (error: ClientError, host: ArgumentsHost): unknown => {
    const body = { statusCode: error.status, ...errorBody(error) };
    if (host.getType() === 'rpc') return throwError(() => body);
    if (host.getType() !== 'http') throw error;
    return new BaseExceptionFilter(http.httpAdapter).catch(
      new HttpException(body, error.status),
      host,
    );
  };
  config.addGlobalFilter(createFilter(ClientError, answer));
}
