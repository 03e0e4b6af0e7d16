import limitTo from 'p-limit';
import { hasTenants } from '../../connections/class-tables';
import { ConnectionHandler } from '../../connections/connection-handler';
import { DEFAULT_SHARD } from '../../connections/role-manager';
import { checkClass, nameOf, type ConnectionClass } from '../../context/connection-class';
import { runInFrame } from '../../context/frame';
import { storeOf } from '../../directory/store-of';
import { directoryVersion } from '../../directory/store/tables';
import { ConfigurationError } from '../../errors';
import { groupBy } from '../../group-by';
import type { MappedTable, TableMap } from '../../tables/table-map';
import { explainHiddenRows, mayHideRows } from '../admin/hidden-rows';
import { addressOf, locationOf, withReadOnlySide, type ShardAddress } from '../moves/side';
import { listSequences } from '../sequences/sequences';
import { describeEntities, readTableMap, type TableOptions } from '../table-map';
import { DEFAULT_CONCURRENCY, Task, type TaskOptions } from '../task';
import type { Obstacle, Placed, ReadinessCheck, Shard, Subject } from './check';
import { childrenCheck, nullKeysCheck } from './keyless-rows';
import { everywhereCheck } from './everywhere';
import { foreignKeysCheck } from './foreign-keys';
import { replicaIdentityCheck } from './replica-identity';
import { routesCheck } from './routes';
import { rulesCheck } from './rules';
import { roomCheck, sequencesCheck } from './sequences';
import { undecidedCheck } from './undecided';
import { uniquesCheck } from './uniques';
import { viewsCheck } from './views';
import { hasSqlState, SQLSTATE } from '../../postgres/sqlstate';

/** The options of `checkShards`. */
export interface CheckShardsOptions
  extends TableOptions, Pick<TaskOptions, 'concurrency' | 'root' | 'entities' | 'dataSource'> {}

/** A class's table map, and all that stands before a split or a move. */
export interface Readiness {
  /** False if any finding is an error. */
  readonly ok: boolean;
  readonly class: string;
  /** The shards that were examined. For a class with no shards, its database. */
  readonly shards: string[];
  readonly tables: {
    readonly name: string;
    readonly kind: 'keyed' | 'child' | 'global' | 'everywhere' | 'other' | 'undecided';
    /** A keyed table's key. */
    readonly column?: string;
    /** A child's parent. */
    readonly parent?: string;
    readonly reason: string;
  }[];
  readonly findings: (Obstacle & { readonly check: string; readonly shards: readonly string[] })[];
}

/** In the order in which they are best mended. */
const CHECKS: readonly ReadinessCheck[] = [
  undecidedCheck,
  rulesCheck,
  routesCheck,
  foreignKeysCheck,
  viewsCheck,
  childrenCheck,
  nullKeysCheck,
  uniquesCheck,
  roomCheck,
  sequencesCheck,
  replicaIdentityCheck,
  everywhereCheck,
];

// With `row_security` off, the server refuses a statement under any policy, even one that admits
// every row.
const ADMIT_HARMLESS_POLICIES = `
  SELECT set_config('row_security', 'on', true)
   WHERE NOT EXISTS (SELECT FROM pg_class c WHERE relrowsecurity AND ${mayHideRows('c.oid')})`;

interface Visit {
  readonly shard: string;
  readonly map?: TableMap;
  readonly values: Map<ReadinessCheck, unknown>;
  readonly failures: Readiness['findings'];
}

/**
 * Examines a class's shards, or its one database. It changes nothing, and needs no special
 * privileges.
 *
 * @example
 * ```ts
 * const { ok, findings } = await checkShards(handler, ShardRecord);
 * if (!ok) console.error(findings);
 * ```
 */
export async function checkShards(
  handler: ConnectionHandler,
  connectionClass: ConnectionClass,
  options: CheckShardsOptions = {},
): Promise<Readiness> {
  ConnectionHandler.topologyOf('shards:check', handler);
  checkClass('The class of shards:check', connectionClass);
  const task = new Task('shards:check', handler, options, ['column', 'skip']);
  // First, so that a fault in an entity is not blamed on a shard.
  await describeEntities(task);
  const manager = task.topology.managerOf(connectionClass);
  if (!manager || !(hasTenants(manager) || options.column)) {
    throw new ConfigurationError(
      `${nameOf(connectionClass)} has no tenants to check. Give it a shardKey, which also goes with database.`,
    );
  }
  const subject = { task, manager };
  const limit = limitTo(options.concurrency ?? DEFAULT_CONCURRENCY);
  return await runInFrame(undefined, async () => {
    const addresses = await addressesOf(subject);
    const visits = await Promise.all(addresses.map((one) => limit(visit, subject, one, options)));
    const findings = visits.flatMap(({ failures }) => failures);
    for (const check of CHECKS) {
      const readings = visits.flatMap(({ shard, map, values }) =>
        map && values.has(check) ? { shard, map, value: values.get(check) } : [],
      );
      const found = readings.length > 0 ? await check.judge(readings, subject) : [];
      findings.push(...found.map((one) => ({ check: check.name, ...one })));
    }
    const tables = visits.flatMap(({ map }) => map?.tables.filter(({ isView }) => !isView) ?? []);
    return {
      ok: findings.every(({ level }) => level !== 'error'),
      class: manager.name,
      shards: addresses.map(({ shard }) => shard),
      tables: [...groupBy(tables, ({ label }) => label).values()].map(([first]) =>
        entryOf(first as MappedTable),
      ),
      findings: merged(findings),
    };
  });
}

/** Shards that share their tables count once. */
async function addressesOf(subject: Subject): Promise<ShardAddress[]> {
  if (!subject.manager.sharded) {
    const address = await addressOf(subject, DEFAULT_SHARD);
    return [{ ...address, shard: address.config.name }];
  }
  const all: ShardAddress[] = [];
  for (const shard of await shardNamesOf(subject)) all.push(await addressOf(subject, shard));
  const locations = await Promise.all(all.map(locationOf));
  return all.filter((_address, at) => locations.indexOf(locations[at] as string) === at);
}

/** Before its directory is installed, a class has only the shards that it declares. */
async function shardNamesOf({ manager }: Subject): Promise<string[]> {
  const database = storeOf(manager)?.database;
  const version = await database?.read((ask) => directoryVersion(ask, database.config.name));
  return version === 0 ? manager.shardNames : await manager.allShardNames();
}

async function visit(
  { task, manager }: Subject,
  address: ShardAddress,
  options: TableOptions,
): Promise<Visit> {
  const found: Visit = { shard: address.shard, values: new Map(), failures: [] };
  const fail = (check: string, error: Error): void => {
    const lacksRight = hasSqlState(error, SQLSTATE.insufficientPrivilege) && check !== 'reachable';
    const hidesRows = explainHiddenRows(error) !== error;
    found.failures.push({
      check,
      level: lacksRight && !hidesRows ? 'warning' : 'error',
      message: `Could not be checked: ${error.message}`,
      advice: lacksRight
        ? 'Run it as a user who may read every row of the tables.'
        : 'Mend that, and run it again. db:prepare creates a shard that is not there yet.',
      shards: [address.shard],
    });
  };
  try {
    return await withReadOnlySide(address, async (side) => {
      const { client, config } = side;
      const map = await readTableMap(task, manager, side, options);
      const sequences = await listSequences(client, task, config, { database: side.shard });
      const shard: Shard = { task, manager, side, map, sequences };
      await client.query(ADMIT_HARMLESS_POLICIES);
      await client.query('SAVEPOINT checks');
      for (const check of CHECKS) {
        try {
          found.values.set(check, await check.read(shard));
        } catch (error) {
          fail(check.name, error as Error);
        }
        // This also frees the check's locks, for which a migration may be waiting.
        await client.query('ROLLBACK TO checks');
      }
      return { ...found, map };
    });
  } catch (error) {
    if (error instanceof ConfigurationError) throw error;
    fail('reachable', error as Error);
    return found;
  }
}

function entryOf(table: MappedTable): Readiness['tables'][number] {
  return {
    name: table.label,
    kind: table.kind,
    ...(table.kind === 'keyed' && { column: table.key.column }),
    ...(table.kind === 'child' && { parent: table.through.parent.name }),
    reason: table.reason,
  };
}

/** Merges identical findings of several shards into one. */
function merged<One extends Placed>(findings: readonly One[]): One[] {
  const alike = groupBy(findings, (one) => JSON.stringify({ ...one, shards: undefined }));
  return [...alike.values()].map((same) => ({
    ...(same[0] as One),
    shards: [...new Set(same.flatMap(({ shards }) => shards))],
  }));
}
