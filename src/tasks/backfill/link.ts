import { escapeIdentifier } from 'pg';
import { ConfigurationError, listNames, quoteName } from '../../errors';
import { quotedTable } from '../../postgres/names';
import type { Ask } from '../../postgres/request';
import type { Reference } from '../../tables/description';
import { isTenants, type MappedTable, type TableMap } from '../../tables/table-map';

/** Triggers fire in the order of their names, and this one must see what the app's have set. */
export const PREFIX = 'zz_connects_to_';
export const KEY_TRIGGER = `${PREFIX}key`;

/** A table, and the parent from which it takes the key. */
export interface Link {
  readonly child: MappedTable;
  /** The child's key column, which may not exist yet. */
  readonly column: string;
  readonly through: Reference;
  readonly parent: MappedTable;
  readonly parentColumn: string;
  readonly hasTrigger: boolean;
}

const TRIGGER_COLUMNS = `
  SELECT attname::text AS name, tgenabled IN ('O', 'A') AS "isEnabled"
    FROM pg_trigger, unnest(tgattr) WITH ORDINALITY AS k (number, place), pg_attribute
   WHERE tgrelid = $1::regclass AND tgname = $2 AND (attrelid, attnum) = (tgrelid, number) ORDER BY place`;

/**
 * The table's name in SQL, excluding its inheritance children, which the table map lists
 * separately.
 */
export function only(table: MappedTable, name = quotedTable(table)): string {
  return table.isPartitioned ? name : `ONLY ${name}`;
}

/** The condition that joins a child's row to its parent's. */
export function joinOf({ columns, referenced }: Reference, child = 'c', parent = 'p'): string {
  return columns
    .map(
      (column, at) =>
        `${parent}.${escapeIdentifier(referenced[at] as string)} = ${child}.${escapeIdentifier(column)}`,
    )
    .join(' AND ');
}

export function tableNamed(map: TableMap, name: string): MappedTable {
  const table =
    map.named(name) ??
    map.tables.find(({ descriptions }) => descriptions.some(({ label }) => label === name));
  if (table && !table.isView) return table;
  const children = map.tables.filter(({ kind, isView }) => kind === 'child' && !isView);
  throw new ConfigurationError(
    `There is no table ${quoteName(name)}. Those that lack the key: ${listNames(children.map(({ label }) => label))}.`,
  );
}

/**
 * Returns undefined for a table that does not take its key from a parent. Throws if the table
 * cannot be given the key yet.
 */
export async function linkOf(
  ask: Ask,
  map: TableMap,
  child: MappedTable,
): Promise<Link | undefined> {
  // Once the column exists, only the trigger records which parent it came from.
  const watched = await ask(TRIGGER_COLUMNS, [quotedTable(child), KEY_TRIGGER]);
  const [filled, ...source] = watched.map(({ name }) => name as string);
  if (watched[0]?.isEnabled === false) {
    throw new ConfigurationError(
      `New rows of ${child.label} get no key, since its trigger is disabled. Run: ALTER TABLE ${quotedTable(child)} ENABLE TRIGGER ${KEY_TRIGGER}`,
    );
  }
  const claimed = child.descriptions.find(({ key }) => key)?.key?.column;
  const own = filled ?? (child.kind === 'keyed' ? child.key.column : claimed);
  const references = child.references.filter(({ parent: path }) => {
    const parent = map.find(path);
    return parent && parent !== child && isTenants(parent);
  });
  const isWaiting = child.kind === 'undecided' && !child.columns.includes(own ?? '') && own;

  let through: Reference | undefined;
  if (filled !== undefined)
    through = references.find(({ columns }) => columns.join('\0') === source.join('\0'));
  else if (child.kind === 'child') through = child.through;
  else if (child.kind === 'keyed' || isWaiting) {
    const holdsKey = references.some(({ columns }) => columns.includes(own as string));
    const required = holdsKey ? [] : references.filter(({ isRequired }) => isRequired);
    through = required.find(({ parent }) => map.find(parent)?.kind === 'keyed') ?? required[0];
    if (child.kind === 'keyed' && (!through || (await isNotNull(ask, child, child.key.column))))
      return undefined;
  }
  const parent = through && map.find(through.parent);
  if (!through || !parent) throw noParent(child, source);
  if (parent.kind !== 'keyed') throw parentsFirst(child, [parent, ...map.parentsOf(parent)]);

  const parentColumn = parent.key.column;
  const column = own ?? columnFor(map, child, parentColumn);
  return { child, column, through, parent, parentColumn, hasTrigger: filled !== undefined };
}

export async function isNotNull(ask: Ask, table: MappedTable, column: string): Promise<boolean> {
  const sql =
    'SELECT FROM pg_attribute WHERE attrelid = $1::regclass AND attname = $2 AND attnotnull';
  return (await ask(sql, [quotedTable(table), column])).length > 0;
}

/** `parents` begin with the nearest. */
export function parentsFirst(child: MappedTable, parents: readonly MappedTable[]): Error {
  const lacking = parents.filter((one, at) => at === 0 || one.kind === 'child').toReversed();
  return new ConfigurationError(
    `${child.label} takes the key from ${parents[0]?.label}, whose own rows do not all have it yet. First finish ${lacking.map(({ label }) => `keys:backfill ${label}`).join(', then ')}.`,
  );
}

function noParent({ label, kind, reason }: MappedTable, source: readonly string[]): Error {
  if (source.length > 0) {
    return new ConfigurationError(
      `${label} takes the key through ${listNames(source)}, and no foreign key or relation leads from there to a tenant's table. Give the command the app's entities or models, with --app.`,
    );
  }
  const cure =
    kind === 'undecided'
      ? `If its rows are the tenants', name the column that leads to their parent in the class's tables: { ${JSON.stringify(label)}: { through: 'COLUMN' } }.`
      : 'It needs no key.';
  return new ConfigurationError(`${label} is no child of a tenant's table: ${reason}. ${cure}`);
}

function columnFor(map: TableMap, child: MappedTable, ofParent: string): string {
  const column = map.nameForKey(ofParent) ?? 'tenant_id';
  // A table that is declared `through` a column may have one of this name, with another meaning.
  if (!child.columns.includes(column)) return column;
  throw new ConfigurationError(
    `${child.label} has a column ${column} already. If that is its key, say so in the class's tables: { ${JSON.stringify(child.label)}: { key: ${JSON.stringify(column)} } }. If not, rename it.`,
  );
}
