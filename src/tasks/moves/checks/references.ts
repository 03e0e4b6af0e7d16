import { escapeIdentifier } from 'pg';
import { listNames } from '../../../errors';
import { isOf, labelOf, nameOn, onlyOn, rowsOn, type TenantTable } from '../tenant-tables';
import type { MoveCheck, Plan } from './plan';
import { samplesOnTarget } from './samples';

/** A foreign key. Its ends are places in the plan's tables, counted from 1, if they move. */
interface Reference {
  readonly child: number | null;
  readonly childName: string;
  readonly columns: string[];
  readonly parent: number | null;
  readonly parentSchema: string;
  readonly parentName: string;
  readonly referenced: string[];
}

const names = (table: string, numbers: string): string =>
  `ARRAY(SELECT attname::text FROM unnest(${numbers}) WITH ORDINALITY AS k (number, place)
           JOIN pg_attribute ON (attrelid, attnum) = (${table}, number) ORDER BY place)`;

const REFERENCES = `
  SELECT array_position($1, conrelid::regclass) AS child, conrelid::regclass::text AS "childName",
         array_position($1, confrelid::regclass) AS parent, nspname AS "parentSchema", relname AS "parentName",
         ${names('conrelid', 'conkey')} AS columns, ${names('confrelid', 'confkey')} AS referenced
    FROM pg_constraint JOIN pg_class c ON c.oid = confrelid JOIN pg_namespace n ON n.oid = relnamespace
   WHERE contype = 'f' AND conparentid = 0 AND ARRAY[conrelid, confrelid]::regclass[] && $1::regclass[]`;

/** No foreign key fires while rows are copied or cleaned up, so none may lead out of the tenant. */
export const referencesCheck: MoveCheck = async (plan) => {
  const { source, tables } = plan;
  const { rows } = await source.client.query<Reference>(REFERENCES, [
    tables.map((table) => nameOn(source, table)),
  ]);
  const faults: string[] = [];
  for (const reference of rows) {
    const [child, parent] = [reference.child, reference.parent].map(
      (place) => tables[(place ?? 0) - 1],
    );
    if (child && parent) faults.push(...(await betweenTenants(plan, child, parent, reference)));
    else if (child) faults.push(...(await missingParents(plan, child, reference)));
    else if (parent)
      faults.push(
        `${reference.childName} refers to ${labelOf(parent)} and would be left behind, since it lacks the key or is skipped. Give it the key column, or name its own in --column ${reference.childName}.NAME.`,
      );
  }
  return faults;
};

async function betweenTenants(
  { source, key }: Plan,
  child: TenantTable,
  parent: TenantTable,
  { columns, referenced }: Reference,
): Promise<string[]> {
  if (columns.some((column, at) => column === child.column && referenced[at] === parent.column))
    return [];
  const on = columns.map(
    (column, at) =>
      `c.${escapeIdentifier(column)} = p.${escapeIdentifier(referenced[at] as string)}`,
  );
  const [own, other] = [isOf(child, key, 'c.'), isOf(parent, key, 'p.')];
  const crossing = await source.ask(
    `SELECT FROM ${onlyOn(source, child)} c JOIN ${onlyOn(source, parent)} p ON ${on.join(' AND ')}
      WHERE ((${own}) IS TRUE) <> ((${other}) IS TRUE) LIMIT 1`,
  );
  if (crossing.length === 0) return [];
  return [
    `${labelOf(child)} (${columns.join(', ')}) joins rows of this key with rows of ${labelOf(parent)} that have another key or none, or the other way round. Undo those references first.`,
  ];
}

async function missingParents(
  plan: Plan,
  child: TenantTable,
  reference: Reference,
): Promise<string[]> {
  const { source, target, key } = plan;
  const { columns, referenced, parentSchema, parentName } = reference;
  const schema = parentSchema === source.home ? null : parentSchema;
  const missing = await samplesOnTarget(plan, {
    values: columns.map(escapeIdentifier),
    onSource: rowsOn(source, child, key),
    matches: referenced.map(escapeIdentifier),
    onTarget: `${nameOn(target, { ...child, schema, name: parentName })} WHERE true`,
    exist: false,
  });
  if (missing.length === 0) return [];
  return [
    `${labelOf(child)} refers to rows of ${parentName} that ${target.shard} lacks, such as ${listNames(missing)}. Add them there, or if they are the tenant's, name their key in --column ${parentName}.NAME.`,
  ];
}
