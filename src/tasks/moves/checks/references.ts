import { escapeIdentifier } from 'pg';
import { listNames } from '../../../errors';
import { isAt, isReferredTo, referencesOf, type Crossing } from '../references';
import { hashOf } from '../rows';
import { existsOn, isNotOf, isOf, keyOf, labelOf, matching, onlyOn } from '../tenant-tables';
import type { MoveCheck, Plan } from './plan';
import { samplesOnTarget } from './samples';

/**
 * Foreign keys are not enforced while rows are copied or cleaned up, so this checks the references
 * between rows that move and rows that stay.
 */
export const referencesCheck: MoveCheck = async (plan) => {
  const { source, map, tables } = plan;
  const faults: string[] = [];
  for (const crossing of await referencesOf(source, map, tables)) {
    const { from, fromMoves, to } = crossing;
    if (!fromMoves) {
      faults.push(
        `${labelOf(from)} refers to ${labelOf(to)} and would be left behind. Say whose rows it has in the class's tables, by { through: '${crossing.columns[0]}' } or { key }, or else drop that foreign key and call it 'global'.`,
      );
    } else faults.push(...(await checkReferenced(plan, crossing)));
  }
  return faults;
};

/**
 * A row that stays, and that the tenant's rows refer to, must belong to no other tenant and be
 * identical on the target. A row that stays must not refer to the tenant's rows. With `places`,
 * only the rows at those `ctid`s are checked.
 */
export async function checkReferenced(
  plan: Plan,
  crossing: Crossing,
  places?: readonly string[],
): Promise<string[]> {
  const { source, target, key, run, map } = plan;
  const { from, columns, to, referenced, toMoves } = crossing;
  if (toMoves && (await isReferredTo(source, crossing, key, places)))
    return [betweenTenants(crossing)];
  const staying = `${onlyOn(source, to)} p WHERE ${toMoves ? isNotOf(source, to, key, 'p.') : 'true'}
    AND EXISTS (SELECT FROM ${onlyOn(source, from)} c
                 WHERE ${matching(['c.', columns], ['p.', referenced])} AND ${isAt(places)} AND ${isOf(source, from, key, 'c.')})`;
  const owners = await source.ask(
    `SELECT DISTINCT ${keyOf(source, to, 'p.')} AS key FROM ${staying} LIMIT 500`,
  );
  if (owners.length === 0) return [];
  // Built-in rows have no key, or one that the directory does not know.
  const keys = owners.flatMap((row) => (row.key as string | null) ?? []);
  if (keys.length > 0 && (await run.store.lookUp(keys)).entries.size > 0)
    return [betweenTenants(crossing)];
  if (!(await existsOn(target, to)))
    return [
      `${labelOf(from)} refers to ${labelOf(to)}, which ${target.shard} lacks. Run db:migrate.`,
    ];

  const isBuiltIn = toMoves || map.named(labelOf(to))?.kind === 'everywhere';
  const ids = referenced.map((column) => `p.${escapeIdentifier(column)}`);
  const whose = `coalesce(${keyOf(source, to, 'p.')}, '')`;
  const missing = await samplesOnTarget(plan, {
    values: [...ids, whose, await hashOf(source, to, { row: 'p.', times: !isBuiltIn })],
    onSource: staying,
    matches: [
      ...ids,
      `coalesce(${keyOf(target, to, 'p.')}, '')`,
      await hashOf(target, to, { row: 'p.', times: !isBuiltIn }),
    ],
    onTarget: `${onlyOn(target, to)} p WHERE true`,
    exist: false,
    shown: ids.length,
  });
  if (missing.length === 0) return [];
  const cure = isBuiltIn
    ? 'Give every shard the same rows, by a migration.'
    : `If every shard is to have them, add them by a migration and call the table 'everywhere' in the class's tables. If they are the tenant's, name their key there, or in --column ${labelOf(to)}.NAME.`;
  return [
    `${labelOf(from)} refers to rows of ${labelOf(to)} that ${target.shard} lacks, or has with other values, such as ${listNames(missing)}. ${cure}`,
  ];
}

function betweenTenants({ from, columns, to }: Crossing): string {
  const other = from.through
    ? `, or if ${labelOf(from)} belongs to ${labelOf(to)}, say { through: '${columns[0]}' } in the class's tables`
    : '';
  return `${labelOf(from)} (${columns.join(', ')}) joins rows of this key with rows of ${labelOf(to)} that have another key or none, or the other way round. Undo those references first${other}.`;
}
