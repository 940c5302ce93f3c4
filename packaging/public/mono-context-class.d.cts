import { MonoContext as Class, MonoContextState as State } from './mono-context.cjs';

declare const MonoContext: typeof Class & { MonoContext: typeof Class; default: typeof Class };
type MonoContext = Class;
declare namespace MonoContext {
  type MonoContext = Class;
  type MonoContextState = State;
}

export = MonoContext;
