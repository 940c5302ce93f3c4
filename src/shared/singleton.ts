// Every copy of the package in a process finds the others here. The names and the shapes stored
// under them are a format: a later release may add to them, but must keep reading them.
const REGISTRY = Symbol.for('hookscope.shared.v1');

const host = globalThis as { [REGISTRY]?: Map<string, unknown> };
if (!host[REGISTRY]) Object.defineProperty(host, REGISTRY, { value: new Map() });
const registry = host[REGISTRY]!;

/** The one value that all copies of the package hold under `name`. */
export function singleton<T>(name: string, create: () => T): T {
  if (!registry.has(name)) registry.set(name, create());
  return registry.get(name) as T;
}
