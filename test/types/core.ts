import {
  bindHookContext,
  createHook,
  createHookContext,
  runHookContext,
  updateState,
  useState,
  useStateValue,
  withHook,
} from 'hookscope';
import MonoContext, { type MonoContextState } from 'hookscope/mono-context';
import { mockHook } from 'hookscope/testing';
import { is } from './equal';

const [useVisits, updateVisits] = createHook({
  data: () => ({ total: 0 }),
  execute: (state, by = 1) => (state.total += by),
});
is<number>()(useVisits());
is<number>()(useVisits(2));
updateVisits((state) => (is<{ total: number }>()(state), state));
// @ts-expect-error a wrong argument
useVisits('2');
// @ts-expect-error a wrong state
updateVisits({ total: '1' });
// @ts-expect-error a wrong derived state
updateVisits(() => 1);
// @ts-expect-error a wrong override
withHook(useVisits, { count: 1 }, () => {});
// @ts-expect-error a wrong mock
mockHook(useVisits, () => 1);
// @ts-expect-error no hook
withHook(Math.random, 1, useVisits);

const [useLength] = createHook({
  data: () => 'x',
  execute: async (state, extra: string) => (state + extra).length,
});
is<Promise<number>>()(useLength('y'));
// @ts-expect-error a missing argument
useLength();

const [useSocket] = createHook({
  data: async () => ({ id: 1 }),
  dispose: (socket) => is<{ id: number }>()(socket),
});
is<Promise<{ id: number }>>()(useSocket());
// @ts-expect-error a hook with no execute takes no argument
useSocket(1);

const [useClock, updateClock] = createHook({ data: () => Date.now });
updateClock(() => () => 0);
is<number>()(useClock()());
// @ts-expect-error a state that is a function would be taken for an updater
updateClock(() => 0);

is<string | undefined>()(createHook<string>({ name: 'useName' })[0]());
// @ts-expect-error data must be a function
createHook({ data: 1 });

is<Promise<number>>()(runHookContext(async () => useVisits()));
is<number>()(withHook(useVisits, { total: 1 }, useVisits));
is<number>()(createHookContext().run(useVisits));
is<(text: string) => number>()(bindHookContext((text: string) => text.length));
declare const generator: AsyncGenerator<string, void, number>;
is<AsyncGenerator<string, void, number>>()(bindHookContext(generator));

declare module 'hookscope' {
  interface HookState {
    plan: 'free' | 'pro';
  }
}
is<'free' | 'pro'>()(updateState({ plan: 'pro' }).plan);
updateState(() => ({ plan: 'pro' }));
updateState(({ plan }) => ({ plan: plan === 'pro' ? 'free' : 'pro' }));
is<'free' | 'pro' | undefined>()(useStateValue('plan'));
// @ts-expect-error an unknown key
useStateValue('other');
is<Date>()(useState().stateUpdatedAt);
is<number>()(useState<{ n: number }>().n);
// @ts-expect-error a wrong value
updateState({ plan: 'gold' });
// @ts-expect-error a wrong value
updateState(() => ({ plan: 'gold' }));
// @ts-expect-error an unknown key
updateState({ other: 1 });

interface AppState extends MonoContextState {
  appId: string;
}
is<string>()(MonoContext.setState<AppState>({ appId: 'a' }).appId);
declare const described: { at: Date } & MonoContextState;
MonoContext.setState(described);
MonoContext.setState((state) => (is<unknown>()(state.any), {}));
is<unknown>()(new MonoContext(true).setState({ any: 1 }).any);
// @ts-expect-error a wrong value
MonoContext.setState<AppState>({ appId: 1 });
