import { loaders as newest } from './load.js';
import { loaders as oldest } from './oldest/load.js';

const PACKAGES = [
  'core',
  'common',
  'platform-express',
  'platform-fastify',
  'testing',
  'microservices',
  'websockets',
];

async function loadAll(load, format) {
  await load('reflect-metadata');
  // By its path, or Jest would give the source.
  const all = {
    ...(await load(`./node_modules/hookscope/dist/nest.${format === 'ESM' ? 'js' : 'cjs'}`)),
  };
  for (const name of PACKAGES) {
    const loaded = await load(`@nestjs/${name}`);
    Object.assign(all, loaded.default, loaded);
  }
  return { ...all, rx: await load('rxjs') };
}

/** Each version of NestJS on each platform, with `hookscope/nest` in each format. */
export const stacks = Object.entries({ 11: oldest, 12: newest }).flatMap(([version, loaders]) =>
  ['Express', 'Fastify'].flatMap((platform) =>
    Object.entries(loaders).map(([format, load]) => ({
      name: `Nest ${version} on ${platform} from ${format}`,
      platform,
      format,
      load: () => loadAll(load, format),
    })),
  ),
);
