import { escapeIdentifier } from 'pg';
import { columnNames } from '../../../../tables/catalogue';
import { folded, type Reference } from '../../../../tables/description';
import { isTenants, type MappedTable } from '../../../../tables/table-map';
import { ConditionWriter } from '../../../isolation/conditions';
import { askJson } from '../../../isolation/relations';
import { backfillCommand, sqlNameOf } from '../../../readiness/check';
import { findContested, isOwnId, withKey, type Contested } from '../../../readiness/uniques';
import { listSequences } from '../../../sequences/sequences';
import type { Verdict } from '../check';
import type { IsolatedTables } from './isolated-tables';
import { hasAcceptance, isAccepted } from '../../../isolation/acceptance';
import { listing } from './listing';

interface ForeignKey {
  readonly schema: string;
  readonly name: string;
  readonly constraint: string;
  readonly onUpdate: Action;
  readonly onDelete: Action;
  readonly timing: string;
  readonly isMatchFull: boolean;
  /** The columns of each index of its parent that a foreign key could refer to. */
  readonly targets: readonly (readonly string[])[];
}

interface Crossing {
  readonly child: MappedTable;
  readonly parent: MappedTable;
  readonly link: Reference;
  readonly foreignKey: ForeignKey;
}

const ACTIONS = { a: 'NO ACTION', r: 'RESTRICT', c: 'CASCADE', n: 'SET NULL', d: 'SET DEFAULT' };
type Action = keyof typeof ACTIONS;

const FOREIGN_KEYS = `
  SELECT nspname AS schema, relname AS name, conname AS "constraint", confupdtype AS "onUpdate", confdeltype AS "onDelete",
         CASE WHEN condeferred THEN ' DEFERRABLE INITIALLY DEFERRED' WHEN condeferrable THEN ' DEFERRABLE' ELSE '' END AS timing,
         confmatchtype = 'f' AND cardinality(conkey) > 1 AS "isMatchFull",
         ARRAY(SELECT to_json(${columnNames('indrelid', 'indkey[0:indnkeyatts - 1]')}) FROM pg_index
                WHERE indrelid = confrelid AND indisunique AND indisvalid AND indimmediate
                  AND indpred IS NULL AND indexprs IS NULL) AS targets
    FROM pg_constraint f JOIN pg_class c ON c.oid = conrelid JOIN pg_namespace n ON n.oid = relnamespace
   WHERE contype = 'f' AND conparentid = 0 AND conrelid = ANY ($1) AND NOT ${isAccepted('f.oid', 'pg_constraint')}
   ORDER BY 1, 2, 3`;

/** The server checks a foreign key against all rows, and cascades over them. */
export async function findCrossingKeys({ side, map, ids }: IsolatedTables): Promise<Verdict[]> {
  const foreignKeys = await askJson<ForeignKey>(side.ask, FOREIGN_KEYS, [ids]);
  const writer = await ConditionWriter.read(side.ask, map);
  const crossings = foreignKeys.flatMap((foreignKey): Crossing | [] => {
    const child = map.find(foreignKey);
    const link = child?.references.find(({ constraint }) => constraint === foreignKey.constraint);
    const parent = link && map.find(link.parent);
    if (!child || !link || !parent || !isTenants(child) || !isTenants(parent)) return [];
    const crossing = { child, parent, link, foreignKey };
    return isHeld(crossing, writer) ? [] : crossing;
  });
  return listing(
    'warning',
    "These foreign keys lack the key, so each accepts another tenant's row as a parent, and that tenant's delete then reaches this one's row. Change the relation in the ORM too.",
    crossings.map((one) => {
      const { child, parent, link, foreignKey } = one;
      return `${foreignKey.constraint}, from ${child.label} (${link.columns.join(', ')}) to ${parent.label}: ${cureOf(one)}`;
    }),
  );
}

/**
 * Whether the foreign key cannot cross tenants: it includes both key columns, or the child's policy
 * checks the parent.
 */
function isHeld({ child, parent, link }: Crossing, writer: ConditionWriter): boolean {
  if (child.kind === 'child')
    return link === child.through || (link.isRequired && writer.parentsOf(child).includes(parent));
  return (
    child.kind === 'keyed' &&
    parent.kind === 'keyed' &&
    link.referenced[link.columns.indexOf(child.key.column)] === parent.key.column
  );
}

function cureOf({ child, parent, link, foreignKey }: Crossing): string {
  if (child.kind !== 'keyed' || parent.kind !== 'keyed')
    return `first run ${backfillCommand(child.kind === 'keyed' ? parent : child)}`;
  const { constraint, onUpdate, onDelete, timing, isMatchFull, targets } = foreignKey;
  const clears = (action: Action): boolean => action === 'n' || action === 'd';
  // Adding the key column is no cure if the foreign key would then refuse a shared parent, set the
  // key to null, name a column twice, or refuse a row with no parent.
  if (
    parent.mayLackKey ||
    isMatchFull ||
    clears(onUpdate) ||
    link.columns.includes(child.key.column) ||
    link.referenced.includes(parent.key.column)
  )
    return 'the key cannot join it, so read the parent before the write, in the app or a trigger';
  // The server neither checks nor cascades to a row with a null in its foreign key.
  if (child.mayLackKey) return `first make ${child.label}.${child.key.column} NOT NULL`;

  const list = (columns: readonly string[]): string => columns.map(escapeIdentifier).join(', ');
  const referenced = [parent.key.column, ...link.referenced];
  const hasTarget = targets.some(
    (columns) =>
      columns.length === referenced.length && referenced.every((one) => columns.includes(one)),
  );
  const index = escapeIdentifier([parent.name, ...referenced, 'key'].join('_'));
  const name = escapeIdentifier(constraint);
  return [
    hasTarget
      ? ''
      : `CREATE UNIQUE INDEX IF NOT EXISTS ${index} ON ${sqlNameOf(parent)} (${list(referenced)}); `,
    `ALTER TABLE ${sqlNameOf(child)} DROP CONSTRAINT ${name}, ADD CONSTRAINT ${name}`,
    ` FOREIGN KEY (${list([child.key.column, ...link.columns])}) REFERENCES ${sqlNameOf(parent)} (${list(referenced)})`,
    onUpdate === 'a' ? '' : ` ON UPDATE ${ACTIONS[onUpdate]}`,
    onDelete === 'a' ? '' : ` ON DELETE ${ACTIONS[onDelete]}`,
    clears(onDelete) ? ` (${list(link.columns)})` : '',
    `${timing};`,
  ].join('');
}

/**
 * Finds unique indexes in which two tenants can conflict. Ids, random values and values scoped to
 * one parent are left out.
 */
export async function findSharedUniques({ task, side, map }: IsolatedTables): Promise<Verdict[]> {
  const sequences = await listSequences(side.client, task, side.config, { database: side.shard });
  const contested = (await findContested({ side, map, sequences })).filter(
    ({ table, unique, key }) =>
      !hasAcceptance(unique.comment) &&
      !(isOwnId(table, unique) && folded(unique.columns[0] ?? '') === 'id') &&
      // In a table with one row for each tenant, a column such as a slug is meant to be unique
      // across tenants.
      (key !== undefined || table.kind === 'child'),
  );
  return listing(
    'warning',
    "These unique indexes lack the key, so another tenant's hidden row refuses a write, tells that its value is taken, and makes ON CONFLICT DO NOTHING skip the row. Change each in the ORM too.",
    contested.map(
      (one) =>
        `${one.unique.name}, on ${one.table.label} (${one.unique.parts.join(', ')}): ${widened(one)}`,
    ),
  );
}

function widened({ table, unique, key }: Contested): string {
  if (key === undefined) return `first run ${backfillCommand(table)}`;
  if (unique.isReferenced) return 'first give the key to the foreign keys that refer to it';
  const caveat = table.mayLackKey ? 'if rows with no key may repeat a value: ' : '';
  return caveat + withKey(table, key, unique);
}
