import { MonoContext } from '../hooks/state/mono-context';

Object.assign(globalThis, { MonoContext });
