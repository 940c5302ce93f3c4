// No entry point of the package. It has the build put the core in a chunk of its own, so that an
// application's bundler can leave out the built-in hooks and the adapters.
import '../src/bind-callbacks';
import '../src/context';
import '../src/create-hook';
import '../src/drain';
import '../src/global-context';
import '../src/with-hook';
import '../hooks/state/reset';
