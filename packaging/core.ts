// No entry point of the package. It has the build put the core in a chunk of its own, so that an
// application's bundler can leave out the built-in hooks and the adapters.
export * from '../adapters/node/unseen';
export * from '../src/binding/bind';
export * from '../src/binding/bind-callbacks';
export * from '../src/context/context';
export * from '../src/hook/create-hook';
export * from '../src/context/drain';
export * from '../src/context/global-context';
export * from '../src/hook/with-hook';
export * from '../hooks/state/reset';
// Otherwise it would be a file of its own, shared with MonoContext.
export * from '../hooks/state/counts';
