/** The frameworks whose name has `part` in it. NestJS needs the installs of test/nest. */
export async function frameworksFor(part) {
  const { frameworks } = await import(
    part.startsWith('Nest') ? '../nest/frameworks' : '../support/frameworks'
  );
  return frameworks.filter(({ name }) => name.includes(part));
}
