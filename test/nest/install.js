import { cpSync, existsSync, rmSync } from 'node:fs';

/** Puts the built package beside each NestJS, so that it finds that one as its peer. */
export default function install() {
  if (!existsSync('dist/nest.js')) throw new Error('Run `npm run build` first.');
  for (const folder of ['test/nest', 'test/nest/oldest']) {
    if (!existsSync(`${folder}/node_modules`))
      throw new Error(`Run \`npm ci\` in ${folder} first.`);
    const target = `${folder}/node_modules/hookscope`;
    rmSync(target, { recursive: true, force: true });
    for (const part of ['dist', 'package.json'])
      cpSync(part, `${target}/${part}`, { recursive: true });
  }
}
