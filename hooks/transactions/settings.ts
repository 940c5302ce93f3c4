// PostgreSQL settings that hold for one transaction, such as the tenant of row-level security.

import { emitWarning } from '../../src/rules/warnings';
import { invalid, isObject, misuse, type Rule } from '../../src/util/checks';
import { HookError } from '../../src/util/errors';
import { traitsOf, type DriverTraits } from './driver';
import type { SettingValues } from './scope';

/** For each setting's name, the function that gives its value. `null` is the database's default. */
export type SettingSources = Record<
  string,
  () => string | number | bigint | boolean | null | undefined
>;

export const someSettings: Rule = [
  "an object of functions, like { 'app.tenant': useTenant }",
  (value) =>
    isObject(value) &&
    Object.keys(value).length > 0 &&
    Object.values(value).every((source) => typeof source === 'function'),
];

const CODE = 'HOOK_TRANSACTION_SETTINGS';

const ROLE = `SELECT rolname::text AS name, rolsuper OR rolbypassrls AS bypasses,
  (SELECT min(relname::text) FROM pg_class WHERE relrowsecurity AND NOT row_security_active(oid)) AS owned,
  (SELECT min(relname::text) FROM pg_class JOIN pg_policy ON polrelid = pg_class.oid WHERE NOT relrowsecurity) AS disabled
  FROM pg_roles WHERE rolname = current_user`;

/** The settings of one `createTransactionHook`. */
export class Settings {
  private readonly sources: [name: string, source: () => unknown][];
  private readonly postgres: NonNullable<DriverTraits['postgres']>;
  private hasCheckedRole = false;

  constructor(sources: SettingSources, driver: object) {
    const postgres = traitsOf(driver)?.postgres;
    if (!postgres) {
      throw misuse(
        'The option "settings" needs one of the drivers of this package, such as pgTransactions: ' +
          'the queries of another cannot be checked.',
      );
    }
    this.postgres = postgres;
    this.sources = Object.entries(sources);
  }

  /** The values that the running code would start a transaction with. */
  read(): SettingValues {
    if (!this.postgres.isUsed()) throw misuse('The option "settings" works only on PostgreSQL.');
    return new Map(this.sources.map(([name, source]) => [name, toText(name, source())]));
  }

  /** Throws unless the running code has the values that its transaction was started with. */
  check(values: SettingValues | undefined): void {
    for (const [name, source] of this.sources) {
      if (values?.get(name) === toText(name, source())) continue;
      throw new HookError(
        CODE,
        `The setting "${name}" is no longer what the transaction was started with, so the query ` +
          "was not sent. Set it before withTransaction, or start another with propagation 'new'.",
      );
    }
  }

  /** Gives the settings `values`, or their defaults, until the transaction of `tx` ends. */
  async apply(tx: unknown, values: SettingValues | undefined): Promise<void> {
    const calls = this.sources.map(
      ([name], n) => `set_config(${toSql(name)}, ${toSql(values?.get(name))}, true) AS s${n}`,
    );
    await this.postgres.query(tx, `SELECT ${calls.join(', ')}`);
    if (values && !this.hasCheckedRole) await this.checkRole(tx);
  }

  /** After the settings, because `role` may be one of them. */
  private async checkRole(tx: unknown): Promise<void> {
    this.hasCheckedRole = true;
    const [role] = await this.postgres.query(tx, ROLE).catch((error: unknown) => {
      this.hasCheckedRole = false;
      throw error;
    });
    if (role?.disabled) {
      const table = JSON.stringify(role.disabled);
      emitWarning(
        CODE,
        `The table ${table} has a policy that is ignored. Run ALTER TABLE ${table} ENABLE ROW LEVEL SECURITY.`,
      );
    }
    if (!role?.bypasses && !role?.owned) return;
    const remedy = role.bypasses
      ? 'it is a superuser or has BYPASSRLS. Connect with a role that is neither'
      : `it owns the table ${JSON.stringify(role.owned)}. Connect with another role, or use FORCE ROW LEVEL SECURITY`;
    const name = JSON.stringify(role.name);
    emitWarning(CODE, `Row-level security does not apply to the role ${name}, because ${remedy}.`);
  }
}

export function uncoveredError(): HookError {
  return new HookError(
    CODE,
    'The database was used outside a transaction, where its settings do not hold. Wrap the work ' +
      "in withTransaction(fn) or @Transactional(). Give propagation 'none' only to work that " +
      'reads no protected table.',
  );
}

function toText(name: string, value: unknown): string | null {
  if (value === undefined) {
    throw new HookError(
      CODE,
      `The setting "${name}" is undefined. Give it a value before withTransaction. For work that ` +
        "needs none, such as the look-up of the tenant, use propagation 'none'.",
    );
  }
  if (value === null) return null;
  const isPlain = /^(string|number|bigint|boolean)$/.test(typeof value) && !Number.isNaN(value);
  // Half a surrogate pair would reach the database as another character.
  if (isPlain && !/[\0\p{Surrogate}]/u.test(String(value))) return String(value);
  throw invalid(`The setting "${name}"`, 'well-formed text, a number, a boolean or null', value);
}

/** In hexadecimal, because libraries rewrite `?`, `$1` and `:name` even inside quotes. */
function toSql(text: string | null | undefined): string {
  if (typeof text !== 'string') return 'NULL';
  return `convert_from(decode('${Buffer.from(text).toString('hex')}', 'hex'), 'UTF8')`;
}
