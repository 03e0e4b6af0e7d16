import { listNames } from '../../../errors';
import { findLink } from '../link';
import { publicationSql } from '../publication';
import { identityCure, lacksKey, replicaIdentitiesOf } from '../replica-identity';
import { AS_REPLICA } from '../rows';
import { objectionTo } from '../side';
import { labelOf, nameOn } from '../tenant-tables';
import type { MoveCheck } from './plan';

const FIRST_WITH_ROW_FILTERS = 150_000;
const OR_OFFLINE = 'or move with --offline.';

const setting = (name: string): string => `current_setting('${name}')::int`;

export const walLevelCheck: MoveCheck = async ({ source, target }) => {
  const faults: string[] = [];
  for (const { ask, shard } of [source, target]) {
    const [row] = await ask(
      `SELECT ${setting('server_version_num')} AS version, current_setting('wal_level') AS level`,
    );
    if (Number(row?.version) < FIRST_WITH_ROW_FILTERS)
      faults.push(
        `A live move needs PostgreSQL 15 or later, and ${shard} is older. Upgrade it, ${OR_OFFLINE}`,
      );
    if (shard === source.shard && row?.level !== 'logical')
      faults.push(
        `The server of ${shard} has wal_level = ${String(row?.level)}. Set it to logical and restart, ${OR_OFFLINE}`,
      );
  }
  return faults;
};

export const privilegesCheck: MoveCheck = async ({ source, target, tables, kept, offline }) => {
  const faults: string[] = [];
  for (const side of [source, target]) {
    const [row] = await side.ask(
      `SELECT current_user AS name,
              EXISTS (SELECT FROM pg_roles WHERE (rolname = current_user AND (rolsuper OR rolreplication))
                         OR (rolname = 'rds_replication' AND pg_has_role(oid, 'MEMBER'))) AS replicates,
              coalesce((SELECT pg_has_role(nspowner, 'USAGE') FROM pg_namespace WHERE nspname = 'connects_to'),
                       has_database_privilege(current_database(), 'CREATE')) AS creates,
              has_database_privilege(current_database(), 'TEMPORARY') AS compares,
              ARRAY(SELECT relname::text FROM pg_class WHERE oid = ANY (SELECT to_regclass(unnest($1::text[])))
                       AND (NOT pg_has_role(relowner, 'USAGE') OR row_security_active(oid))) AS foreign`,
      [[...tables, ...(side === source ? kept : [])].map((table) => nameOn(side, table))],
    );
    const foreign = row?.foreign as string[];
    const lacks = [
      foreign.length > 0 && `to own ${listNames(foreign)}, with no forced row security`,
      !row?.creates && 'to own the schema connects_to, or to create it',
      !row?.compares && 'TEMPORARY on the database',
      (await objectionTo(side, AS_REPLICA)) && 'SET on the parameter session_replication_role',
      !offline &&
        side === source &&
        !row?.replicates &&
        'REPLICATION, or on RDS and Aurora the role rds_replication',
    ].filter(Boolean);
    if (lacks.length > 0)
      faults.push(
        `On ${side.shard}, the user ${String(row?.name)} needs: ${lacks.join('; ')}. Grant that, or give the shard a role named tasks whose user is a superuser.`,
      );
  }
  return faults;
};

/** A filter on a column outside the replica identity would break every tenant's updates and deletes. */
export const replicaIdentityCheck: MoveCheck = async ({ source, target, tables }) => {
  const faults: string[] = [];
  for (const table of tables.filter(({ isUnpublished }) => !isUnpublished)) {
    const [from, to] = await Promise.all(
      [source, target].map((side) => replicaIdentitiesOf(side, table)),
    );
    for (const one of from?.filter(lacksKey) ?? []) {
      faults.push(
        `The replica identity of ${one.name} on ${source.shard} lacks ${table.column ?? 'a key'}. ${identityCure(one)}, ${OR_OFFLINE}`,
      );
    }
    if (from?.some(({ covers }) => covers) && to?.some(({ hasKey }) => !hasKey))
      faults.push(
        `${labelOf(table)} on ${target.shard} has no primary key. Give it the same REPLICA IDENTITY USING INDEX as on ${source.shard}.`,
      );
  }
  return faults;
};

/**
 * Creates the publication and the subscription and rolls them back, since only the servers know all
 * their restrictions.
 */
export const replicationCheck: MoveCheck = async (plan) => {
  const { source, target, tables } = plan;
  if (tables.some((table) => nameOn(source, table) !== nameOn(target, table)))
    return [
      `Replication needs the same names on both sides, and the schemas are ${source.home} and ${target.home}. Move with --offline.`,
    ];
  const unpublished = await objectionTo(source, await publicationSql(plan));
  const link = await findLink(plan, plan.link);
  return [
    ...(unpublished
      ? [
          `${source.shard} cannot publish the tenant's rows (${unpublished}). Mend that, ${OR_OFFLINE}`,
        ]
      : []),
    ...('fault' in link ? [`${link.fault} Or move with --offline.`] : []),
  ];
};
