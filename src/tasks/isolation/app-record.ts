import type { DatabaseConfig } from '../../config/database-config';
import { mapSourcesOf } from '../../connections/class-tables';
import type { RoleManager } from '../../connections/role-manager';
import { canonicalKey } from '../../context/key';
import { ConfigurationError } from '../../errors';
import type { Ask } from '../../postgres/request';
import { folded, type KeyDescription } from '../../tables/description';
import type { MapSources } from '../../tables/table-map';
import { configuredHome } from '../admin/home-schema';
import { describeEntities } from '../table-map';
import type { Task } from '../task';
import type { IsolationRecord, RecordedTable } from './record';
import { globalLogins, type IsolatingShard } from './shards';

/** The isolating shards of one database. */
export interface Residents {
  readonly config: DatabaseConfig;
  readonly shards: readonly IsolatingShard[];
}

const SAMPLE_KEYS = ['7', 'Ab', '0a1b2c3d-0a1b-4c3d-8a1b-0a1b2c3d4e5f'];

const ENUM_LABELS = `
  SELECT DISTINCT enumlabel::text AS label FROM pg_enum
   WHERE enumtypid IN (SELECT atttypid FROM pg_attribute WHERE attname = ANY ($1))`;

/** The isolation record for the app's current classes, merged with the stored one. */
export async function recordOfApp(
  task: Task,
  ask: Ask,
  { config, shards }: Residents,
  stored: IsolationRecord | undefined,
): Promise<IsolationRecord> {
  const managers = [...new Set(shards.map(({ manager }) => manager))];
  const descriptions = await describeEntities(task);
  const all = managers.map((manager) => mapSourcesOf(task.topology, manager, { descriptions }));
  checkSameTenants(config, managers, all);
  const tables = await recordedTables(ask, all);

  // Tenants' schemas use their template's logins, so one shard is read for each entry.
  const byEntry = new Map(shards.map((one) => [`${one.manager.name}\0${one.config.path}`, one]));
  const logins = await globalLogins(task, config);
  for (const shard of byEntry.values()) logins.push(...(await shard.logins()));
  const kept = await ask('SELECT nspname::text FROM pg_namespace WHERE nspname = ANY ($1)', [
    stored?.schemas ?? [],
  ]);
  return {
    schemas: sorted([
      ...kept.map(({ nspname }) => nspname as string),
      ...shards.map((shard) => configuredHome(shard.config)),
    ]),
    logins: sorted(logins),
    users: stored?.users ?? [],
    shardKeys: sorted(all.flatMap(({ shardKeys }) => shardKeys)),
    rules: Object.fromEntries(all.flatMap(({ rules }) => Object.entries(rules))),
    // A task that was given only the classes has not met their entities.
    tables: tables.length > 0 ? tables : (stored?.tables ?? []),
  };
}

export function sorted(names: readonly string[]): string[] {
  return [...new Set(names)].sort();
}

/**
 * Classes that share a database must have the same tenants, since a view, a trigger or raw SQL
 * could reach one class's table under the other's key.
 */
function checkSameTenants(
  { name }: DatabaseConfig,
  managers: readonly RoleManager[],
  sources: readonly MapSources[],
): void {
  const [first] = managers;
  const keyOf = (at: number): string => folded(sources[at]?.shardKeys[0] ?? '');
  const rival = managers.find(({ directory }, at) =>
    directory && first?.directory ? directory !== first.directory : keyOf(at) !== keyOf(0),
  );
  if (!rival) return;
  throw new ConfigurationError(
    `${first?.name} and ${rival.name} both isolate their rows in ${name}, and have different tenants. A statement has one key, which would choose rows of both. Give them a database each, or leave isolateRows to one.`,
  );
}

async function recordedTables(ask: Ask, sources: readonly MapSources[]): Promise<RecordedTable[]> {
  const [first] = sources as [MapSources];
  const columns = first.descriptions.flatMap(({ key }) => key?.column ?? []);
  const labels = (await ask(ENUM_LABELS, [columns])).map(({ label }) => label as string);
  const tables = first.descriptions.map((description): RecordedTable => {
    const { orm, label, schema, name, isAssigned, references, key, connectionClass } = description;
    const roles = sources.map((one) => one.roleOf(connectionClass));
    return {
      orm,
      label,
      schema,
      name,
      isAssigned,
      references,
      role: roles.find(({ is }) => is === 'own') ?? first.roleOf(connectionClass),
      key: key && { column: key.column, isTransformed: isTransformed(key, labels) },
    };
  });
  return [...new Map(tables.map((table) => [JSON.stringify(table), table])).values()];
}

/** A transformer that only changes the type, as from a bigint's text to a number, keeps the key. */
function isTransformed({ hydrate }: KeyDescription, labels: readonly string[]): boolean {
  if (!hydrate) return false;
  const kept = [...SAMPLE_KEYS, ...labels].flatMap((stored) => {
    try {
      return canonicalKey(hydrate(stored)) === stored;
    } catch {
      // The sample is not of the column's type.
      return [];
    }
  });
  return kept.length === 0 || kept.includes(false);
}
