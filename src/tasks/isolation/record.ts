import type { TableRules } from '../../context/table-rules';
import type { Ask } from '../../postgres/request';
import { hasTable, installTables, versionOf, type OwnTables } from '../../postgres/own-tables';
import type { Catalogue } from '../../tables/catalogue';
import type { TableDescription } from '../../tables/description';
import { TableMap, type ClassRole } from '../../tables/table-map';

/** All that a run without the app needs to cover a database's tables. It is stored as JSON. */
export interface IsolationRecord {
  /** The schemas of the isolating shards. `public` stands for every schema that is not listed. */
  readonly schemas: readonly string[];
  /** The logins of the app's entries. */
  readonly logins: readonly string[];
  /** Those of `--user`. If there are any, the role gets their privileges and not the logins'. */
  readonly users: readonly string[];
  readonly shardKeys: readonly string[];
  readonly rules: TableRules;
  readonly tables: readonly RecordedTable[];
}

/** What an entity or a model says of its table. */
export interface RecordedTable extends Pick<
  TableDescription,
  'orm' | 'label' | 'schema' | 'name' | 'isAssigned' | 'references'
> {
  readonly role: ClassRole;
  readonly key?: { readonly column: string; readonly isTransformed: boolean } | undefined;
}

const TABLES: OwnTables = {
  name: 'isolation record',
  steps: [
    `CREATE TABLE connects_to.isolation (
       one boolean PRIMARY KEY DEFAULT true CHECK (one),
       record jsonb NOT NULL
     );
     GRANT USAGE ON SCHEMA connects_to TO PUBLIC;
     GRANT SELECT ON connects_to.isolation TO PUBLIC`,
  ],
};

/** Undefined if the database is not isolated. */
export async function readRecord(ask: Ask, database: string): Promise<IsolationRecord | undefined> {
  if (!(await hasTable(ask, 'isolation'))) return undefined;
  await versionOf(ask, TABLES, database);
  const [row] = await ask('SELECT record::text FROM connects_to.isolation');
  return row && (JSON.parse(row.record as string) as IsolationRecord);
}

/** Runs in the caller's transaction. A record that has not changed needs no privilege to write. */
export async function saveRecord(
  ask: Ask,
  database: string,
  record: IsolationRecord,
): Promise<void> {
  await installTables(ask, TABLES, database);
  const json = JSON.stringify(record);
  if ((await ask('SELECT FROM connects_to.isolation WHERE record = $1', [json]))[0]) return;
  await ask(
    `INSERT INTO connects_to.isolation (record) VALUES ($1)
         ON CONFLICT (one) DO UPDATE SET record = excluded.record`,
    [json],
  );
}

export const DELETE_RECORD = 'DELETE FROM connects_to.isolation';

/** The table map that the app would make of this catalogue. */
export function mapOf(record: IsolationRecord, catalogue: Catalogue): TableMap {
  const foreign = new Set(record.tables.flatMap((one) => (one.role.is === 'own' ? [] : one.name)));
  // In a schema that holds no shard, a table name that two classes use refers to the other class's
  // table.
  const hasShard = record.schemas.includes(catalogue.home);
  const roles = new Map<unknown, ClassRole>();
  const descriptions = record.tables
    .filter(
      ({ role, name, schema }) => hasShard || role.is !== 'own' || schema || !foreign.has(name),
    )
    .map((table): TableDescription => {
      const connectionClass = class {};
      roles.set(connectionClass, table.role);
      const { schema, key } = table;
      return { ...table, schema, key, connectionClass, isView: false, columns: [] };
    });
  const { shardKeys, rules } = record;
  const roleOf = (connectionClass: unknown): ClassRole => roles.get(connectionClass) as ClassRole;
  return new TableMap({ descriptions, catalogue, shardKeys, rules, roleOf });
}
