import { processState } from '../shared/process-state';

/** One of our functions on the stack. What it has called is left out, to leave room for the caller. */
type Below = (...args: never[]) => unknown;

const MOST_PLACES = 1000;
// To find the place takes a stack trace, and so some microseconds.
const MOST_LOOKS_PER_SECOND = 1000;

const looks = new Map<string, number>();
let second = 0;

/** Warns once for `key`. */
export function warnOnce(key: symbol, code: string, message: string, below: Below): void {
  if (!processState.warned.has(key)) warn(key, code, message, callerStack(below).lines);
}

/** Warns once for each place in the caller's code. */
export function warnAtCaller(name: string, code: string, message: string, below: Below): void {
  if (processState.warned.size >= MOST_PLACES || !mayLook(name)) return;
  const { lines, place = name } = callerStack(below);
  if (!processState.warned.has(code + place)) warn(code + place, code, message, lines);
}

function warn(key: symbol | string, code: string, message: string, lines: string[]): void {
  processState.warned.add(key);
  emitWarning(code, message, lines.join('\n'));
}

export function emitWarning(code: string, message: string, detail = ''): void {
  // Workers with an early compatibility date have no process warnings.
  if (!globalThis.process?.emitWarning) console.warn(`[${code}] ${message}\n${detail}`);
  else process.emitWarning(message, { type: 'HookWarning', code, ...(detail && { detail }) });
}

/** Says once that an adapter has met a version of its framework whose steps it cannot see. */
export function warnOfVersion(code: string, framework: string, versions: string): void {
  if (processState.warned.has(code)) return;
  const message =
    `hookscope cannot see the routes of this version of ${framework}, so it cannot restore a ` +
    `context that one of their steps loses. Use ${framework} ${versions}, or upgrade hookscope.`;
  warn(code, code, message, []);
}

function mayLook(name: string): boolean {
  const now = Math.floor(Date.now() / 1000);
  if (now !== second) looks.clear();
  second = now;
  const count = (looks.get(name) ?? 0) + 1;
  looks.set(name, count);
  return count <= MOST_LOOKS_PER_SECOND;
}

export function forgetWarnings(): void {
  processState.warned.clear();
  looks.clear();
}

/** The stack from the first frame outside the package, and what tells that place from others. */
export function callerStack(below: Below): { lines: string[]; place: string | undefined } {
  const trace: { stack?: unknown } = {};
  Error.captureStackTrace(trace, below);
  const lines = String(trace.stack).split('\n').slice(1);
  const root = packageRoot();
  // Bundled into the application, our frames look like its own: then the whole stack counts.
  if (!root) return { lines, place: lines.join() || undefined };

  const isOurs = (line: string): boolean =>
    /^(?:dist|src|hooks|adapters)[\\/]/.test(line.split(root)[1] ?? '') ||
    /[( ]node:|<anonymous>\)$/.test(line);
  const first = lines.findIndex((line) => !isOurs(line));
  return { lines: lines.slice(Math.max(first, 0)), place: lines[first] };
}

let knownRoot: string | undefined;

function packageRoot(): string | undefined {
  const here =
    /(?:\(|at )([^(\n]*?[\\/])(?:src[\\/]rules[\\/]warnings\.ts|dist[\\/]chunk-\w+\.c?js):/;
  return (knownRoot ??= here.exec(String(new Error().stack).split('\n')[1] ?? '')?.[1]);
}

/** Whether the warnings that only `strict` gives are on. `fallback: 'allow'` silences them. */
export function warnsStrictly(): boolean {
  return Boolean(processState.strict) && processState.fallback !== 'allow';
}
