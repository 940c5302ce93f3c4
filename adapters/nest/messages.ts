// A transport and a WebSocket adapter are each given functions that run a message's guards, pipes,
// handler and filters. Those are wrapped. `setOnProcessingStartHook` would not do: it holds one
// function, which a tracer may want, and a custom transport need not call it.

import type { WsMessageHandler } from '@nestjs/common';
import type { ApplicationConfig } from '@nestjs/core';
import { isObservable, Observable, tap } from 'rxjs';
import type { RequestSettings } from '../../hooks/request/current';
import { closeAndReport, openContext } from '../../src/context/context';
import { outcomeOf } from '../../src/context/outcome';
import { isWithin, storage, type Frame } from '../../src/shared/frames';
import type { Failure } from '../../src/shared/outcome';
import { processState } from '../../src/shared/process-state';
import { wrapMethod, type Method } from '../../src/util/methods';
import { DEFAULT_GRACE_MS, startGrace } from '../lifecycle/grace';
import { lifecycleOf, type Lifecycle } from '../lifecycle/lifecycle';
import { holdUntilCalled } from '../lifecycle/steps';

interface Message {
  failure?: Failure;
}

const messages = new WeakMap<Frame, Message>();
const watched = new WeakSet<object>();

export function currentMessage(): Message | undefined {
  let frame = storage.getStore();
  while (frame && !messages.has(frame)) frame = frame.parent;
  return frame && messages.get(frame);
}

export function watchMicroservice(target: object, settings: RequestSettings): void {
  if (watched.has(target)) return;
  watched.add(target);
  const server = target as { getHandlers(): Map<string, Method> };
  const apply = (handler: Method, self: unknown, args: unknown[]): unknown =>
    runMessage(() => Reflect.apply(handler, self, args), settings);
  wrapMethod(server, 'addHandler', ([, added], call) => {
    call();
    // An event's later handlers are not listed. The first calls them, and finds them among its members.
    for (const [pattern, handler] of server.getHandlers())
      if (handler === added) server.getHandlers().set(pattern, new Proxy(handler, { apply }));
  });
}

export function watchGateways(config: ApplicationConfig, settings: RequestSettings): void {
  wrapMethod(config, 'setIoAdapter', ([adapter], set) => {
    if (watched.has(adapter as object)) return set();
    watched.add(adapter as object);
    wrapMethod(adapter as object, 'bindMessageHandlers', ([client, handlers, ...rest], bind) => {
      const wrapped = (handlers as WsMessageHandler[]).map((handler) => ({
        ...handler,
        callback: (...args: unknown[]) =>
          runMessage(() => handler.callback(...args), settings, frameOfSocket(client as object)),
      }));
      return bind([client, wrapped, ...rest]);
    });
    return set();
  });
}

/** With the socket.io adapter, a message inherits what the handshake and the event have set. */
function frameOfSocket(client: object): Frame | undefined {
  const [context, frame] = [lifecycleOf(client)?.context, storage.getStore()];
  return context && isWithin(frame, context) ? frame : context;
}

/** The context closes when the handler has settled, or when the stream that it gave has ended. */
async function runMessage(
  handle: () => unknown,
  settings: RequestSettings,
  parent?: Frame,
): Promise<unknown> {
  processState.hasServed = true;
  const context = openContext(parent?.source, parent);
  const release = parent && holdUntilCalled(parent.source as Lifecycle);
  const message: Message = {};
  messages.set(context, message);
  let closing: Promise<void> | undefined;
  const end = (): void => {
    closing ??= closeAndReport(context, outcomeOf(context, message.failure), settings.onEnd).then(
      release,
    );
  };
  const fail = (error: unknown): void => {
    message.failure ??= { error };
    end();
  };

  let result: unknown;
  try {
    result = await storage.run(context, handle);
  } catch (error) {
    fail(error);
    throw error;
  }
  if (!isObservable(result)) {
    end();
    return result;
  }
  const stream = result.pipe(tap({ error: fail, finalize: end }));
  // A transport need not subscribe, as when its client has left.
  const stopWaiting = startGrace(settings.abortGraceMs ?? DEFAULT_GRACE_MS, end);
  return new Observable((subscriber) => {
    stopWaiting();
    return storage.run(context, () => stream.subscribe(subscriber));
  });
}
