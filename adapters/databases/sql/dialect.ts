export type Dialect = 'postgres' | 'mysql' | 'sqlite' | 'other';

/** From the name of the database in a library's configuration. */
export function dialectNamed(name: unknown): Dialect {
  if (/postgres/.test(String(name))) return 'postgres';
  if (/mysql|mariadb/.test(String(name))) return 'mysql';
  return /sqlite|sqljs/.test(String(name)) ? 'sqlite' : 'other';
}

const SAMPLES: Record<string, Dialect> = {
  '"a" $1': 'postgres',
  '`a` ?': 'mysql',
  '"a" ?': 'sqlite',
};

/** From the way in which a library writes the name `a`, a space and a first parameter. */
export function dialectWriting(sample: string): Dialect {
  return SAMPLES[sample] ?? 'other';
}
