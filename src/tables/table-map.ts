import type { ConnectionClass } from '../context/connection-class';
import type { TableRule, TableRules } from '../context/table-rules';
import type { Catalogue } from './catalogue';
import {
  folded,
  spelledLike,
  type KeyDescription,
  type Reference,
  type TableDescription,
  type TablePath,
} from './description';
import { gatherFacts, type TableFacts } from './facts';

/** What a table is to one class's tenants. */
export type Verdict =
  /** It has the tenant's key in a column. */
  | { readonly kind: 'keyed'; readonly key: KeyDescription }
  /** Its rows belong to their parent's tenant. The chain of parents ends in a keyed table. */
  | { readonly kind: 'child'; readonly through: Reference }
  | { readonly kind: 'global' | 'everywhere' }
  /** It holds the tenants of another class. */
  | { readonly kind: 'other' }
  /** `isDisputed` if two sources disagree. Otherwise no source says what it is. */
  | { readonly kind: 'undecided'; readonly isDisputed: boolean };

type Decision = Verdict & {
  /** What decided it, or why nothing did. */
  readonly reason: string;
  /** Whether a row of it can be no tenant's, as a built-in one is, since its key may be NULL. */
  readonly mayLackKey?: boolean | undefined;
};

export type MappedTable = TableFacts & Decision;

/** How another class stands to the one that is mapped. */
export interface ClassRole {
  readonly name: string;
  readonly is: 'own' | 'global' | 'other';
  /** Whether it has a database in common with it, so that a table of one name is one table. */
  readonly isBeside: boolean;
}

/** All that a map is made from. */
export interface MapSources {
  readonly descriptions: readonly TableDescription[];
  readonly catalogue?: Catalogue | undefined;
  /** The `shardKey` of the class, and of those that share its directory. */
  readonly shardKeys: readonly string[];
  /** These win over all else. */
  readonly rules: TableRules;
  /** Names that mean the key in any table that has them, as `--column` gives. They come next. */
  readonly columns?: readonly string[] | undefined;
  roleOf(connectionClass: ConnectionClass | undefined): ClassRole;
}

/** What each table is to one class's tenants. It is the only place that decides this. */
export class TableMap {
  readonly tables: readonly MappedTable[];
  /** A column that is spelled like one of these is the key, in whichever table has it. */
  readonly #keyNames: readonly string[];
  readonly #byPath: ReadonlyMap<string, MappedTable>;

  constructor(sources: MapSources) {
    const facts = gatherFacts(sources.descriptions, sources.catalogue);
    this.#keyNames = [...sources.shardKeys, ...sharedKeyNames(facts, sources)];
    const decisions = decideAll(facts, sources, this.#keyNames);
    this.tables = facts.map((table) => ({
      ...table,
      ...(decisions.get(pathOf(table)) ?? undecided(table, sources.rules)),
    }));
    this.#byPath = new Map(this.tables.map((table) => [pathOf(table), table]));
  }

  /** By its schema and name as the map spells them, as in a reference's `parent`. */
  find(path: TablePath): MappedTable | undefined {
    return this.#byPath.get(pathOf(path));
  }

  /** By a name as a user writes it: `table` or `schema.table`. */
  named(name: string): MappedTable | undefined {
    const { tables } = this;
    return tables.find(({ label }) => label === name) ?? tables.find((one) => isCalled(one, name));
  }

  /** What to call a key column that is added: by preference a name that the map will know, as other tables spell it. */
  nameForKey(ofParent: string): string | undefined {
    const used = this.tables.flatMap((one) => (one.kind === 'keyed' ? one.key.column : []));
    const names = [ofParent, ...used].filter((name) => folded(name) !== 'id');
    const known = this.#keyNames.filter((name) => folded(name) !== 'id');
    const spelled = known.flatMap((name) => names.filter((one) => folded(one) === folded(name)));
    return spelled[0] ?? known[0] ?? names[0];
  }

  /** A child's parents, up to the keyed one. Empty for any other table. */
  parentsOf(table: MappedTable): MappedTable[] {
    const parent = table.kind === 'child' && this.find(table.through.parent);
    return parent ? [parent, ...this.parentsOf(parent)] : [];
  }
}

export function isTenants({ kind }: Verdict): boolean {
  return kind === 'keyed' || kind === 'child';
}

export function isCalled({ schema, name }: TablePath, given: string): boolean {
  return given === name || given === `${schema}.${name}`;
}

function pathOf({ schema, name }: TablePath): string {
  return `${schema}\0${name}`;
}

export function ruleFor({ schema, name }: TablePath, rules: TableRules): TableRule | undefined {
  const written = [`${schema}.${name}`, name].find((one) => Object.hasOwn(rules, one));
  return written === undefined ? undefined : rules[written];
}

function ownDescriptions(sources: MapSources): TableDescription[] {
  return sources.descriptions.filter((one) => sources.roleOf(one.connectionClass).is === 'own');
}

/**
 * The key columns of entities and models, without those that identify their own row, as the `id` or
 * the `slug` of the tenants' table does. Another table's column of that name identifies its own.
 */
function sharedKeyNames(facts: readonly TableFacts[], sources: MapSources): string[] {
  const references = facts.flatMap((table) => table.references);
  return ownDescriptions(sources).flatMap((description) => {
    const column = description.key?.column;
    if (column === undefined) return [];
    const table = facts.find(({ descriptions }) => descriptions.includes(description));
    const referenced = references.flatMap((one) =>
      table && one.referenced.length === 1 && pathOf(one.parent) === pathOf(table)
        ? one.referenced
        : [],
    );
    const identities = ['id', ...(table?.uniqueColumns ?? []), ...referenced];
    return spelledLike(identities, column) ? [] : column;
  });
}

function decideAll(
  facts: readonly TableFacts[],
  sources: MapSources,
  keyNames: readonly string[],
): Map<string, Decision> {
  const context = { ...sources, keyNames, hasOwn: ownDescriptions(sources).length > 0 };

  const decisions = new Map<string, Decision>();
  for (const table of facts) {
    const decision = decideAlone(table, context);
    if (decision) decisions.set(pathOf(table), decision);
  }
  // In rounds, so that each child gets its shortest chain, and no chain has a loop.
  for (let isGrowing = true; isGrowing;) {
    const found = facts.flatMap((table) => {
      const decision = !decisions.has(pathOf(table)) && byParents(table, sources.rules, decisions);
      return decision ? [[pathOf(table), decision] as const] : [];
    });
    for (const [path, decision] of found) decisions.set(path, decision);
    isGrowing = found.length > 0;
  }
  return decisions;
}

/** Undefined if only its references can tell. */
function decideAlone(
  table: TableFacts,
  sources: MapSources & { readonly keyNames: readonly string[]; readonly hasOwn: boolean },
): Decision | undefined {
  const keyed = (column: string, reason: string): Decision => {
    const described = table.descriptions.find(
      ({ key }) => key && folded(key.column) === folded(column),
    );
    const mayLackKey = table.nullableColumns.includes(column);
    return { kind: 'keyed', key: { ...described?.key, column }, reason, mayLackKey };
  };
  const lacks = (column: string, source: string): Decision => ({
    kind: 'undecided',
    isDisputed: true,
    reason: `${source} names the column ${column}, which it lacks`,
  });

  const rule = ruleFor(table, sources.rules);
  if (typeof rule === 'string') return { kind: rule, reason: 'it is declared so' };
  if (rule && 'through' in rule) return undefined;
  if (rule)
    return table.columns.includes(rule.key)
      ? keyed(rule.key, 'it is declared so')
      : lacks(rule.key, 'tables');

  const byClass = decideByClass(table, sources);
  if (byClass) return byClass;
  const given = table.columns.find((column) => sources.columns?.includes(column));
  if (given) return keyed(given, `it has the column ${given}`);

  const claims = table.descriptions.flatMap(({ key, label, connectionClass }) =>
    key && sources.roleOf(connectionClass).is === 'own' ? { label, column: key.column } : [],
  );
  const [claim] = claims;
  const rival = claims.find(({ column }) => folded(column) !== folded(claim?.column ?? ''));
  if (claim && rival) {
    const reason = `${claim.label} has its key in ${claim.column}, and ${rival.label} in ${rival.column}`;
    return { kind: 'undecided', isDisputed: true, reason };
  }
  const column = claim && spelledLike(table.columns, claim.column);
  if (claim && column) return keyed(column, `it is the key of ${claim.label}`);
  const alike = sources.keyNames.flatMap((name) => spelledLike(table.columns, name) ?? [])[0];
  if (alike) return keyed(alike, `it has the column ${alike}`);
  return claim && lacks(claim.column, claim.label);
}

/** Undefined if the table may be the mapped class's. */
function decideByClass(
  { descriptions }: TableFacts,
  sources: MapSources & { readonly hasOwn: boolean },
): Decision | undefined {
  const claims = descriptions.map((one) => ({ ...one, role: sources.roleOf(one.connectionClass) }));
  const own = claims.filter(({ role }) => role.is === 'own');
  const foreign = claims.filter(({ role }) => role.is !== 'own');
  const assigned = foreign.find(({ isAssigned }) => isAssigned);
  const ownAssigned = own.find(({ isAssigned }) => isAssigned);
  if (ownAssigned) {
    const rival = foreign.find(({ isAssigned, role }) => isAssigned && role.isBeside);
    const reason = `${ownAssigned.label} gives it to ${ownAssigned.role.name}, and ${rival?.label} to ${rival?.role.name}`;
    return rival && { kind: 'undecided', isDisputed: true, reason };
  }
  // A Prisma client with no `models` says something only where the tenants' own schema lacks the model.
  const claim =
    own.length > 0
      ? assigned?.role.isBeside && assigned
      : (assigned ?? (sources.hasOwn && foreign[0]));
  if (!claim) return undefined;
  const kind = claim.role.is === 'global' ? 'global' : 'other';
  return { kind, reason: `${claim.label} belongs to ${claim.role.name}` };
}

function byParents(
  table: TableFacts,
  rules: TableRules,
  decided: ReadonlyMap<string, Decision>,
): Decision | undefined {
  const rule = ruleFor(table, rules);
  const declared = typeof rule === 'object' && 'through' in rule ? rule.through : undefined;
  const links = table.references.flatMap((reference) => {
    const parent = decided.get(pathOf(reference.parent));
    const counts = declared ? reference.columns.includes(declared) : reference.isRequired;
    return counts && parent && isTenants(parent) ? { reference, parent } : [];
  });
  // A reference to the key itself holds it, under whatever name. ORMs name a join table's columns so.
  for (const { reference, parent } of links) {
    const column =
      parent.kind === 'keyed' && reference.columns[reference.referenced.indexOf(parent.key.column)];
    if (!column) continue;
    const reason = `${column} refers to the key of ${reference.parent.name}`;
    const mayLackKey = table.nullableColumns.includes(column);
    return { kind: 'keyed', key: { ...parent.key, column }, reason, mayLackKey };
  }
  // A row that joins a member with a built-in role is the member's.
  const link = links.find(({ parent }) => !parent.mayLackKey) ?? links[0];
  if (!link) return undefined;
  const { reference: through, parent } = link;
  return {
    kind: 'child',
    through,
    mayLackKey: parent.mayLackKey,
    reason: `${through.columns.join(', ')} refers to ${through.parent.name}`,
  };
}

function undecided(table: TableFacts, rules: TableRules): Decision {
  const rule = ruleFor(table, rules);
  const reason =
    typeof rule === 'object' && 'through' in rule
      ? `it is declared through ${rule.through}, and no foreign key or relation leads from that column to a tenant's table`
      : "it has no key column, and no required reference to a tenant's table";
  return { kind: 'undecided', isDisputed: rule !== undefined, reason };
}
