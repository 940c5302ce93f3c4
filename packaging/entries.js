import { readFileSync } from 'node:fs';

// The `paths` of tsconfig.json are the one list of entry points. The build and the tests read it
// from here, and `npm run entries` writes it into package.json.
const { paths } = JSON.parse(readFileSync('tsconfig.json', 'utf8')).compilerOptions;

/** Each entry point: the name to import, its source, and its name in dist/. */
export const entries = Object.entries(paths).map(([name, [source]]) => ({
  name,
  source,
  output: name.split('/')[1] ?? 'index',
}));

/** The fields of package.json that follow from the list. */
export function manifestFields() {
  const exports = {};
  const oldResolution = {};
  for (const { name, output } of entries) {
    // `require('hookscope/mono-context')` is the class itself: see public/.
    const required = output === 'mono-context' ? 'mono-context-class' : output;
    exports[name.replace('hookscope', '.')] = {
      import: { types: `./dist/${output}.d.ts`, default: `./dist/${output}.js` },
      require: { types: `./dist/${required}.d.cts`, default: `./dist/${required}.cjs` },
    };
    if (output !== 'index') oldResolution[output] = [`./dist/${required}.d.cts`];
  }
  exports['./package.json'] = './package.json';
  return { exports, typesVersions: { '*': oldResolution } };
}
