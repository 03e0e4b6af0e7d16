import { escapeIdentifier } from 'pg';
import type { Ask } from '../../postgres/request';
import { joinOf, only, type Link } from './link';

/** Rows are addressed by ctid, which works with any primary key or none. */
const PAGES = 64;

/** A run of pages of one table or partition. */
export interface Stretch {
  /** The table's name, quoted. */
  readonly table: string;
  readonly number: number;
}

/**
 * A comparison of a whole table with its parent, in one snapshot. No other record of progress is
 * kept.
 */
export interface Survey {
  /** How many rows have no key or another than their parent's, and where they are. */
  readonly unfilled: number;
  readonly stretches: readonly Stretch[];
  /** Rows with no key, and no parent that has one. */
  readonly orphans: number;
}

export async function survey(ask: Ask, link: Link): Promise<Survey> {
  const { child, parent, through } = link;
  const [key, parentKey] = keysOf(link);
  const hasParent = `p.${escapeIdentifier(through.referenced[0] as string)} IS NOT NULL`;
  const isUnfilled = `${hasParent} AND ${key} IS DISTINCT FROM ${parentKey}`;
  const rows = await ask(
    `SELECT c.tableoid::regclass::text AS "table", (c.ctid::text::point)[0]::bigint / ${PAGES} AS number,
            count(*) FILTER (WHERE ${isUnfilled}) AS unfilled, count(*) AS "all"
       FROM ${only(child)} c LEFT JOIN ${only(parent)} p ON ${joinOf(through)}
      WHERE ${key} IS NULL OR ${isUnfilled} GROUP BY c.tableoid, 2 ORDER BY c.tableoid, 2`,
  );
  const sum = (name: string): number => rows.reduce((total, row) => total + Number(row[name]), 0);
  return {
    unfilled: sum('unfilled'),
    orphans: sum('all') - sum('unfilled'),
    stretches: rows
      .filter(({ unfilled }) => Number(unfilled) > 0)
      .map(({ table, number }) => ({ table: table as string, number: Number(number) })),
  };
}

/** The `ctid` of each unfilled row. It locks none. */
export async function unfilledIn(
  ask: Ask,
  link: Link,
  { table, number }: Stretch,
): Promise<string[]> {
  const rows = await ask(
    `SELECT c.ctid::text AS place FROM ${unfilledRows(link, table)} AND c.ctid >= $1::tid AND c.ctid < $2::tid`,
    [`(${number * PAGES},0)`, `(${(number + 1) * PAGES},0)`],
  );
  return rows.map(({ place }) => place as string);
}

/** What follows FROM. The LIMIT keeps the planner from reading the whole parent for a few rows. */
export function unfilledRows(link: Link, table: string): string {
  const [key, parentKey] = keysOf(link);
  return `ONLY ${table} c, LATERAL (SELECT ${parentKey} AS key FROM ${only(link.parent)} p WHERE ${joinOf(link.through)} LIMIT 1) parent
    WHERE ${key} IS DISTINCT FROM parent.key`;
}

function keysOf({ column, parentColumn }: Link): [string, string] {
  return [`c.${escapeIdentifier(column)}`, `p.${escapeIdentifier(parentColumn)}`];
}
