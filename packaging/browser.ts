import { MonoContext } from '../hooks/mono-context';

Object.assign(globalThis, { MonoContext });
