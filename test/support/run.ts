import { execFile } from 'node:child_process';

/** Runs a program and gives its output. A failure shows all that it printed. */
export function run(command, args, options = {}) {
  return new Promise((resolve, reject) => {
    execFile(command, args, { timeout: 600_000, ...options }, (error, stdout) => {
      if (error) reject(new Error(`${error.message}\n${stdout}`));
      else resolve(stdout);
    });
  });
}

export const runNode = (args, options) => run(process.execPath, args, options);
export const runTs = (file, options) => runNode(['--import', 'tsx', file], options);
export const tsc = (args, options) =>
  runNode([`${process.cwd()}/node_modules/typescript/bin/tsc`, ...args], options);
