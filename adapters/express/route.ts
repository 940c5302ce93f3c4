// Express knows a route's own pattern, but of the routers above it only the text that they matched.

/** What is read of a layer that was mounted on a path. */
export interface MountLayer {
  /** Kept from Express 5.3. */
  rawPath?: unknown;
  slash?: boolean;
  regexp?: { fast_slash?: boolean; source?: string };
  params?: Params;
  match(path: string): boolean | { params: Params };
}

type Params = Record<string, unknown>;

/** A mount that a request is inside, and the `baseUrl` there. */
interface Mount {
  readonly layer: MountLayer;
  readonly baseUrl: string;
  readonly outer: Mount | undefined;
}

/** The key of what the adapter keeps on a request. */
export const WATCH = Symbol.for('hookscope.express');

export function trailOf(req: object): Trail | undefined {
  return (req as { [WATCH]?: { trail: Trail } })[WATCH]?.trail;
}

/** Where a request has been. */
export class Trail {
  private mount: Mount | undefined = undefined;
  private route: { path?: unknown } | undefined = undefined;
  private routeMount: Mount | undefined = undefined;
  private routeBase = '';

  enter(layer: MountLayer, baseUrl: string): void {
    this.mount = { layer, baseUrl, outer: this.mount };
  }

  leave(layer: MountLayer): void {
    let at = this.mount;
    while (at && at.layer !== layer) at = at.outer;
    if (at) this.mount = at.outer;
  }

  reach(route: object, baseUrl = ''): void {
    if (route === this.route) return;
    this.route = route;
    this.routeMount = this.mount;
    this.routeBase = baseUrl;
  }

  pattern(): string | undefined {
    if (!this.route) return undefined;
    const [prefix, path] = [prefixOf(this.routeMount, this.routeBase), String(this.route.path)];
    return prefix && path === '/' ? prefix : prefix + path;
  }
}

export function hasPath(layer: MountLayer): boolean {
  return !(layer.slash ?? layer.regexp?.fast_slash);
}

/** A part of `baseUrl` that no known mount accounts for stays as it was sent. */
function prefixOf(mount: Mount | undefined, baseUrl: string): string {
  if (!mount) return baseUrl;
  if (!baseUrl.startsWith(mount.baseUrl)) return prefixOf(mount.outer, baseUrl);
  const before = mount.outer?.baseUrl ?? '';
  const own = patternOf(mount.layer, mount.baseUrl.slice(before.length));
  return prefixOf(mount.outer, before) + own + baseUrl.slice(mount.baseUrl.length);
}

function patternOf(layer: MountLayer, text: string): string {
  const params = paramsOf(layer, text);
  if (params && typeof layer.rawPath === 'string') return layer.rawPath.replace(/\/$/, '');

  // Older versions have only a matcher. A segment holds a param if the param changes with it.
  const segments = text.split('/');
  const pattern = segments.map((segment) => asDeclared(layer, segment));
  for (const [name, value] of Object.entries(params ?? {})) {
    if (typeof value !== 'string') continue;
    const places = [...segments.keys()].filter((at) =>
      decodeURIComponent(segments[at]!).endsWith(value),
    );
    const changes = (at: number): boolean =>
      paramsOf(layer, segments.with(at, `${segments[at]}0`).join('/'))?.[name] === `${value}0`;
    const at = places.find(changes) ?? places.at(-1);
    if (at !== undefined)
      pattern[at] = `${decodeURIComponent(segments[at]!).slice(0, -value.length)}:${name}`;
  }
  return pattern.join('/');
}

/** A mount matches in any letter case, and a client must not be able to multiply the routes. */
function asDeclared({ regexp }: MountLayer, segment: string): string {
  const source = regexp?.source?.replaceAll('\\', '') ?? '';
  const at = source.toLowerCase().indexOf(`/${segment.toLowerCase()}`);
  return at < 0 ? segment : source.slice(at + 1, at + 1 + segment.length);
}

function paramsOf(layer: MountLayer, path: string): Params | undefined {
  // On a copy, because most versions leave the result on the layer, for the request that is matching.
  const copy = Object.assign(Object.create(Object.getPrototypeOf(layer)) as MountLayer, layer);
  const match = copy.match(path);
  return match === true ? copy.params : match ? match.params : undefined;
}
