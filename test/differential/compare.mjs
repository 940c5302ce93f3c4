import process from 'node:process';
import { isDeepStrictEqual } from 'node:util';
import { exchange } from './wire.mjs';

const MODES = { off: undefined, on: {}, echo: { requestId: { echo: true } } };
const ECHO = 'x-request-id: r1';

/**
 * Serves each application with the adapter off, on, and echoing the id, and exits with 1 unless the
 * answers differ in exactly the ways that `known` lists.
 *
 * An application is `{ name, start(options), requests }`, where `start` gives a port. An entry of
 * `known` is `[pattern of "application mode request", reason]`.
 */
export async function compare(applications, known) {
  const { log } = console;
  // Frameworks log the errors that the applications throw on purpose.
  console.error = console.info = () => {};
  process.on(
    'warning',
    (warning) => warning.name === 'HookWarning' && faults.push(warning.message),
  );
  const faults = [];
  const met = new Set();
  let count = 0;

  for (const { name, start, requests } of applications) {
    const ports = {};
    for (const [mode, options] of Object.entries(MODES)) ports[mode] = await start(options);
    for (const request of requests) {
      const [off, on, echo] = await Promise.all(
        Object.values(ports).map((port) => exchange(port, request)),
      );
      const echoed = { ...echo, headers: echo.headers.filter((line) => line !== ECHO) };
      const label =
        `${request.method ?? 'GET'} ${request.path} ${request.label ?? Object.keys(request.headers ?? {})}`.trim();
      const differences = {
        [`${name} on ${label}`]: !isDeepStrictEqual(on, off) && on,
        [`${name} echo ${label}`]: !isDeepStrictEqual(echoed, off) && echoed,
        [`${name} unechoed ${label}`]: !echo.headers.includes(ECHO) && echo,
      };
      count++;
      for (const [title, got] of Object.entries(differences)) {
        if (!got) continue;
        const entry = known.find(([pattern]) => pattern.test(title));
        if (entry) met.add(entry);
        else faults.push(`${title}\n  off ${JSON.stringify(off)}\n  got ${JSON.stringify(got)}`);
      }
    }
  }
  for (const entry of known) if (!met.has(entry)) faults.push(`No longer differs: ${entry[0]}`);
  log(
    faults.join('\n') ||
      `${count} requests are answered alike, with ${known.length} known kinds of difference`,
  );
  process.exit(faults.length > 0 ? 1 : 0);
}
