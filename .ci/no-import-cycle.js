// An ESLint rule. The plugins for this pass by imports of types, and know nothing of folders.
import { existsSync, readdirSync, readFileSync } from 'node:fs';
import { dirname, join, relative, resolve, sep } from 'node:path';
import ts from 'typescript';

function fileOf(from, specifier) {
  const base = resolve(dirname(from), specifier);
  return specifier.startsWith('.') && [`${base}.ts`, join(base, 'index.ts')].find(existsSync);
}

/** The child of `folder` that is `file`, or holds it. */
const childOf = (folder, file) => relative(folder, file).split(sep)[0];

const graphs = new Map();

/** For each child of a folder, the other children that it imports. */
function graphOf(folder) {
  if (graphs.has(folder)) return graphs.get(folder);
  const graph = new Map();
  for (const name of readdirSync(folder, { recursive: true })) {
    if (!name.endsWith('.ts')) continue;
    const file = join(folder, name);
    const targets = ts
      .preProcessFile(readFileSync(file, 'utf8'))
      .importedFiles.map(({ fileName }) => fileOf(file, fileName))
      .filter(Boolean);
    const child = childOf(folder, file);
    graph.set(child, [...(graph.get(child) ?? []), ...targets.map((to) => childOf(folder, to))]);
  }
  graphs.set(folder, graph);
  // An editor lints again after a change.
  setTimeout(() => graphs.delete(folder), 5000).unref();
  return graph;
}

function pathBetween(graph, from, to, seen = new Set()) {
  if (from === to) return [to];
  if (seen.has(from)) return undefined;
  seen.add(from);
  for (const next of graph.get(from) ?? []) {
    const rest = pathBetween(graph, next, to, seen);
    if (rest) return [from, ...rest];
  }
  return undefined;
}

export default {
  create(context) {
    function check({ source }) {
      const target = source && fileOf(context.filename, source.value);
      if (!target) return;
      let folder = dirname(context.filename);
      while (childOf(folder, target) === '..') folder = dirname(folder);
      // Between the three rooms, another rule checks the direction.
      if (folder === context.cwd) return;
      const here = childOf(folder, context.filename);
      const back = pathBetween(graphOf(folder), childOf(folder, target), here);
      if (back)
        context.report({ node: source, message: `A cycle: ${[here, ...back].join(' -> ')}.` });
    }
    return { ImportDeclaration: check, ExportNamedDeclaration: check, ExportAllDeclaration: check };
  },
};
