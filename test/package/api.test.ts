import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join, resolve } from 'node:path';
import { beforeAll, expect, test } from '@jest/globals';
import ts from 'typescript';
import { docPages } from '../support/doc-examples.js';
import { run } from '../support/run';

const SNAPSHOT = 'test/package/api.snapshot.txt';
const read = (file) => readFileSync(file, 'utf8');
const docs = docPages().map(read).join('\n');
const entries = Object.entries(JSON.parse(read('package.json')).exports).filter(
  ([, target]) => target.import,
);

let exported;
let declarations;

/** Every export of the built declarations, and the text of all that they reach. */
beforeAll(async () => {
  await run('npm', ['run', 'build']);
  const program = ts.createProgram(
    entries.map(([, target]) => target.import.types),
    { module: ts.ModuleKind.NodeNext, types: [] },
  );
  const checker = program.getTypeChecker();
  const printer = ts.createPrinter({ removeComments: true });
  const target = (symbol) =>
    symbol?.flags & ts.SymbolFlags.Alias ? checker.getAliasedSymbol(symbol) : symbol;
  const reached = new Map();

  function reach(symbol) {
    for (const node of target(symbol)?.declarations ?? []) {
      const file = node.getSourceFile();
      const isTopLevel = ts.isSourceFile(node.parent ?? node) || ts.isVariableDeclaration(node);
      if (reached.has(node) || !isTopLevel || !resolve(file.fileName).startsWith(resolve('dist')))
        continue;
      reached.set(node, printer.printNode(ts.EmitHint.Unspecified, node, file));
      const visit = (child) =>
        void (ts.isIdentifier(child)
          ? reach(checker.getSymbolAtLocation(child))
          : child.forEachChild(visit));
      visit(node);
    }
  }

  exported = entries.flatMap(
    ([
      entry,
      {
        import: { types },
      },
    ]) =>
      checker
        .getExportsOfModule(checker.getSymbolAtLocation(program.getSourceFile(types)))
        .map((symbol) => {
          reach(symbol);
          return {
            entry: join('hookscope', entry),
            name: symbol.name,
            hasJsDoc: target(symbol).getDocumentationComment(checker).length > 0,
          };
        }),
  );
  declarations = [...reached.values()].sort();
}, 120_000);

test('the public API is the one in the snapshot (UPDATE_API=1 rewrites it)', () => {
  const names = exported.map(({ entry, name }) => `${entry}: ${name}`).sort();
  const api = `${[names.join('\n'), ...declarations].join('\n\n')}\n`;
  if (process.env.UPDATE_API) writeFileSync(SNAPSHOT, api);
  expect(api).toBe(read(SNAPSHOT));
});

test('no public type has an any', () => {
  expect(declarations.filter((text) => /\bany\b/.test(text))).toEqual([]);
});

test('every export is in the docs, and has a JSDoc', () => {
  expect(
    exported.filter(({ name, hasJsDoc }) => !hasJsDoc || !new RegExp(`\\b${name}\\b`).test(docs)),
  ).toEqual([]);
});

test('docs/api.md lists every export under its entry point, and nothing else', () => {
  const listed = [...read('docs/api.md').matchAll(/^- \[(.*?)\]\S*: (.*)/gm)].flatMap(
    ([, topic, names]) =>
      names
        .match(/(?<=`)\w+(?=`)/g)
        .map((name) => `${/^`(hookscope.*)`/.exec(topic)?.[1] ?? 'hookscope'}: ${name}`),
  );
  expect(listed.sort()).toEqual(exported.map(({ entry, name }) => `${entry}: ${name}`).sort());
});

test('the error codes in the docs are those in the source', () => {
  const files = ['src', 'hooks', 'adapters'].flatMap((folder) =>
    readdirSync(folder, { recursive: true }).map((file) => join(folder, file)),
  );
  const source = files
    .filter((file) => file.endsWith('.ts'))
    .map(read)
    .join();
  expect(new Set(read('docs/errors.md').match(/(?<=^- `)HOOK_\w+/gm))).toEqual(
    new Set(source.match(/\bHOOK_\w+/g)),
  );
});
