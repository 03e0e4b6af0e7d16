import { listNames } from '../../errors';
import type { Ask } from '../../postgres/request';
import { readCatalogue, type Catalogue } from '../../tables/catalogue';
import { ConditionWriter } from './conditions';
import { policyStatements, wasTenants } from './policies';
import { grantStatements, readPrivileges, type Privilege } from './privileges';
import { mapOf, type IsolationRecord } from './record';
import { readRelations, type Area, type Relation } from './relations';
import { Judge, type Treatment } from './treatment';

/** A table that may hold tenants' rows, and that isolated statements cannot use. */
export interface UncoveredTable {
  readonly table: string;
  readonly reason: string;
}

/** The statements that make some schemas of a database match its isolation record. */
export interface Plan {
  /**
   * These statements lock no table, and grant nothing on the tenants' tables. They run before the
   * first policy.
   */
  readonly grants: string[];
  /** Each is one transaction. */
  readonly steps: Step[];
  readonly tables: string[];
  /** The OIDs of the tables and partitions that are not global. */
  readonly tenantIds: string[];
  readonly undecided: string[];
  readonly closed: UncoveredTable[];
  /** The tables whose policies or grants the statements change. */
  readonly stale: UncoveredTable[];
  readonly warnings: string[];
}

export interface Step {
  readonly table: string;
  readonly sql: readonly string[];
}

export interface Basis {
  readonly record: IsolationRecord;
  readonly role: string;
  /** The logins whose privileges the role gets. */
  readonly models: readonly string[];
  /** All the logins that may assume the role, including those that it takes no privileges from. */
  readonly logins: readonly string[];
  /** The names of the tables in which migrations keep their records. */
  readonly records: readonly string[];
  readonly assumesOwner: boolean;
}

/** Plans the grants and policies of one area. It changes nothing. */
export async function planArea(ask: Ask, area: Area, basis: Basis): Promise<Plan> {
  const { record, role, models, logins } = basis;
  // The table map is read last. Otherwise a table created in between would be missing from it, and
  // be granted as global.
  let relations = await readRelations(ask, area, models);
  let privileges = await readPrivileges(
    ask,
    area,
    logins,
    relations.map(({ id }) => id),
  );
  if (basis.assumesOwner) {
    relations = relations.map((one) => ({ ...one, isAlterable: !one.isForeign }));
    privileges = privileges.map((found) => found.map((one) => ({ ...one, isGrantable: true })));
  }
  const map = mapOf(record, await catalogueOf(ask, area, basis.records));
  const judge = new Judge(record, role, map, await ConditionWriter.read(ask, map));

  const plan: Plan = {
    grants: [],
    steps: [],
    tables: [],
    tenantIds: [],
    undecided: [],
    closed: [],
    stale: [],
    warnings: [],
  };
  const granted: Privilege[] = [];
  const grant = (found: readonly Privilege[], is: Treatment['is']): string[] => {
    const wanted = found.filter(
      (one) =>
        one.logins.some((login) => models.includes(login)) &&
        (is === 'global' || (is !== 'closed' && one.name !== 'TRUNCATE')),
    );
    granted.push(...wanted);
    return grantStatements(found, role, wanted);
  };
  const byId = new Map(privileges.map((found) => [found[0]?.id, found]));
  const ids = new Set<unknown>(relations.map(({ id }) => id));
  for (const found of privileges.filter(([one]) => !ids.has(one?.id)))
    plan.grants.push(...grant(found, 'global'));

  const ranked: (Step & { rank: number })[] = [];
  for (const relation of relations) {
    const treatment = judge.treatmentOf(relation);
    const mapped = map.find(relation.root);
    const label = relation.isPartition ? relation.sql : (mapped?.label ?? relation.sql);
    const found = byId.get(relation.id) ?? [];
    const { is } = treatment;
    const policies = judge.policiesOf(relation, treatment, models);
    const changes =
      policies && relation.isAlterable ? policyStatements(relation, role, policies) : [];
    const grants = grant(found, is);

    if (is !== 'global') plan.tenantIds.push(relation.id);
    const isUsed = found.length > 0 || relation.isPublic;
    // A foreign partition is still reached through its table.
    if (is === 'closed' && isUsed && !relation.isForeign)
      plan.closed.push({ table: label, reason: treatment.reason });
    if ((is === 'isolated' || is === 'kept') && !relation.isPartition) plan.tables.push(label);
    if (is === 'global' && isUsed && mapped?.kind === 'undecided' && !relation.isPartition)
      plan.undecided.push(label);
    if (is !== 'closed' && changes.length + grants.length > 0)
      plan.stale.push({ table: label, reason: staleness(relation, is, changes) });
    if (is !== 'global' && relation.isPublic) {
      plan.warnings.push(
        `${label} has privileges for PUBLIC, which the role cannot be denied. If they include TRUNCATE, revoke it.`,
      );
    }

    if (changes.length === 0 || (is === 'global' && !wasTenants(relation))) {
      plan.grants.push(...grants);
      if (changes.length > 0) ranked.push({ table: label, sql: changes, rank: -2 });
    } else if (is !== 'global' && !wasTenants(relation)) {
      // The table may have been global until now. Its grants are revoked first, in case the lock
      // for its policies times out.
      plan.grants.push(...grantStatements(found, role, []));
      const revoked = found.map((one) => ({ ...one, roles: [] }));
      const sql = [...changes, ...grant(revoked, is)];
      ranked.push({ table: label, sql, rank: relation.isPublic ? -1 : judge.depthOf(mapped) });
    } else {
      // Tables become global last, since a child whose policy still reads such a parent would
      // expose all its rows.
      const rank = is === 'global' ? Number.MAX_SAFE_INTEGER : judge.depthOf(mapped);
      ranked.push({ table: label, sql: [...changes, ...grants], rank });
    }
  }
  plan.steps.push(...inOrder(ranked));
  plan.warnings.push(...warningsOf(granted, basis));
  return plan;
}

/**
 * Parents come first. Tables with privileges for PUBLIC share one transaction, since the app starts
 * to use the role as soon as any policy exists.
 */
function inOrder(steps: readonly (Step & { rank: number })[]): Step[] {
  const open = steps.filter(({ rank }) => rank === -1);
  const together = {
    table: listNames(open.map(({ table }) => table)),
    sql: open.flatMap(({ sql }) => sql),
    rank: -1,
  };
  return [...steps.filter(({ rank }) => rank !== -1), ...(open.length > 0 ? [together] : [])].sort(
    (one, other) => one.rank - other.rank,
  );
}

function staleness(relation: Relation, is: Treatment['is'], changes: readonly string[]): string {
  if (changes.length === 0) return "the role's privileges on it differ from the app's";
  return is !== 'global' && !wasTenants(relation)
    ? 'it has no policy'
    : 'its policies are out of date';
}

function warningsOf(granted: readonly Privilege[], { role, logins }: Basis): string[] {
  const denied = granted.filter((one) => !one.isGrantable && !one.roles.includes(role));
  const objects = listNames(new Set(denied.map(({ object }) => object)));
  const gainers = logins.filter((login) => granted.some((one) => !one.logins.includes(login)));
  return [
    ...(denied.length > 0
      ? [
          `This user may not grant the app's privileges on ${objects}, so isolated statements lack them. Run db:isolate as their owner.`,
        ]
      : []),
    ...gainers.map(
      (login) =>
        `The user ${login} has fewer privileges than the app's others, and gains theirs whenever it runs as the role of row isolation. If it is only to read, let it log in only to replicas.`,
    ),
  ];
}

/**
 * Reads the area's catalogue, and that of each schema that its foreign keys refer to, since a
 * parent may be there.
 */
async function catalogueOf(ask: Ask, area: Area, records: readonly string[]): Promise<Catalogue> {
  const tables = [...(await readCatalogue(ask, { ...area, records })).tables];
  const read = new Set(tables.map(({ schema }) => schema));
  for (const { references } of tables) {
    for (const { schema: home = area.home } of references.map(({ parent }) => parent)) {
      if (read.has(home)) continue;
      read.add(home);
      tables.push(...(await readCatalogue(ask, { home, otherSchemas: null, records })).tables);
    }
  }
  return { home: area.home, tables };
}
