import { bun } from './bun';
import { deno } from './deno';
import type { Host } from './host';
import { node } from './node';
import { workerd } from './workerd';

const { navigator } = globalThis as { navigator?: { userAgent?: string } };
const other = navigator?.userAgent === 'Cloudflare-Workers' ? workerd : node;

/** The runtime that this process is. */
export const host: Host = 'Bun' in globalThis ? bun : 'Deno' in globalThis ? deno : other;
