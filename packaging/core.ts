// No entry point of the package. It has the build put the core in a chunk of its own, so that an
// application's bundler can leave out the built-in hooks and the adapters.
import '../adapters/node/unseen';
import '../src/binding/bind';
import '../src/binding/bind-callbacks';
import '../src/context/context';
import '../src/hook/create-hook';
import '../src/context/drain';
import '../src/context/global-context';
import '../src/hook/with-hook';
import '../hooks/state/reset';
