import { mkdirSync, readdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { basename, dirname, join } from 'node:path';

export const EXAMPLES = '.cache/docs';

export const docPages = () => [
  'README.md',
  'CONTRIBUTING.md',
  ...readdirSync('docs').map((name) => `docs/${name}`),
];

/** Every ts, tsx or js block of the docs. A first line like `// lib/db.ts` names one, for others to import. */
export function docExamples() {
  return docPages().flatMap((page) =>
    [...readFileSync(page, 'utf8').matchAll(/^```(tsx?|js)\n(.*?)^```$/gms)].map(
      ([, language, code], index) => {
        const name =
          /^\/\/ ([\w./[\]-]+\.[cm]?[jt]sx?)\n/.exec(code)?.[1] ?? `${index + 1}.${language}`;
        return { file: join(basename(page, '.md'), name), code };
      },
    ),
  );
}

/** Whether an example needs the packages of test/servers, which then compiles and runs it. */
export const needsServers = ({ file, code }) =>
  /^(nextjs|nuxt|trpc|ai|workers|any-server\/src)\//.test(file) ||
  (file.startsWith('any-server/') && /from '(@hapi\/hapi|graphql-ws)'/.test(code));

export function writeExamples(folder, examples = docExamples()) {
  rmSync(folder, { recursive: true, force: true });
  for (const { file, code } of examples) {
    mkdirSync(dirname(join(folder, file)), { recursive: true });
    writeFileSync(join(folder, file), code, { flag: 'wx' });
  }
}
