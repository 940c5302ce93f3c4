/** The address of a service. A test without one fails: it is not skipped. */
export function serviceUrl(name) {
  if (process.env[name]) return process.env[name];
  throw new Error(
    `${name} is not set. Point it at a throwaway server, or run .ci/with-services npm run test:services.`,
  );
}
