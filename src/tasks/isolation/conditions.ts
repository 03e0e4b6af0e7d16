import { escapeIdentifier } from 'pg';
import { quotedTable } from '../../postgres/names';
import type { Ask } from '../../postgres/request';
import { KEY_SETTING, NO_KEY_SETTING } from '../../postgres/row-security';
import type { Reference, TablePath } from '../../tables/description';
import { isTenants, type MappedTable, type TableMap } from '../../tables/table-map';
import { askJson } from './relations';

/** What a tenant may do with a row, as SQL. */
export interface Conditions {
  readonly read: string;
  /** The condition on the row before an update or a delete. */
  readonly change: string;
  /** The condition on the row after an update. */
  readonly update: string;
  readonly insert: string;
}

/** A column's type, with no length and no domain, either of which could cut or refuse a key. */
export interface BareType {
  readonly sql: string;
  readonly name: string;
  readonly isEnum: boolean;
  /**
   * The qualified `=` operator. With citext off the search path, a bare `=` would resolve to
   * text's.
   */
  readonly equals: string;
}

/** After a reset a setting is '', and not missing. */
const KEY = `coalesce(nullif(current_setting('${KEY_SETTING}', true), ''), current_setting('${NO_KEY_SETTING}'))`;

const TYPES = `
  WITH RECURSIVE types AS (
    SELECT schema, relation, "column", atttypid AS id
      FROM unnest($1::text[], $2::text[], $3::text[]) AS wanted (schema, relation, "column")
      JOIN pg_namespace n ON nspname = schema::name JOIN pg_class c ON (relnamespace, relname) = (n.oid, relation::name)
      JOIN pg_attribute ON (attrelid, attname) = (c.oid, "column"::name)
    UNION ALL
    SELECT schema, relation, "column", typbasetype FROM types JOIN pg_type t ON t.oid = id WHERE typtype = 'd')
  SELECT schema, relation, "column", typname AS name, typtype = 'e' AS "isEnum",
         format('%s.%I', typnamespace::regnamespace, typname) AS sql,
         coalesce((SELECT format('OPERATOR(%s.=)', oprnamespace::regnamespace) FROM pg_operator
                    WHERE (oprname, oprleft, oprright, oprnamespace) = ('=', id, id, typnamespace)
                      AND typnamespace <> 'pg_catalog'::regnamespace), '=') AS equals
    FROM types JOIN pg_type t ON t.oid = id WHERE typtype <> 'd'`;

/** Writes the conditions for the tenants' tables of one map. */
export class ConditionWriter {
  readonly #map: TableMap;
  readonly #types: ReadonlyMap<string, BareType>;

  static async read(ask: Ask, map: TableMap): Promise<ConditionWriter> {
    const columns = map.tables.filter(isTenants).flatMap((table) => {
      const key = table.kind === 'keyed' ? [table.key.column] : [];
      const names = [...key, ...table.references.flatMap((one) => one.columns)];
      return names.map((column) => [table.schema, table.name, column]);
    });
    const rows = await askJson<BareType & Record<'schema' | 'relation' | 'column', string>>(
      ask,
      TYPES,
      [0, 1, 2].map((at) => columns.map((one) => one[at])),
    );
    const types = rows.map(
      (row) => [[row.schema, row.relation, row.column].join('\0'), row] as const,
    );
    return new ConditionWriter(map, new Map(types));
  }

  private constructor(map: TableMap, types: ReadonlyMap<string, BareType>) {
    this.#map = map;
    this.#types = types;
  }

  typeOf({ schema, name }: TablePath, column: string): BareType | undefined {
    return this.#types.get([schema, name, column].join('\0'));
  }

  /** `row` is the quoted name of the table, or of one of its partitions. */
  conditionsOf(table: MappedTable, row: string): Conditions {
    const links = this.#linksOf(table);
    const seen = (some: readonly Reference[]): string[] =>
      some.map((link) => this.#exists(table, link, row, 1));
    const owned = this.#owned(table, row, 1);
    if (table.kind === 'keyed') {
      const own = this.#hasKey(table, table.key.column, row);
      if (!table.mayLackKey) return { read: own, change: own, update: own, insert: own };
      const keyless = [`${row}.${escapeIdentifier(table.key.column)} IS NULL`, ...seen(links)];
      const read = `${own} OR ${keyless.join(' AND ')}`;
      const update = links.length > 0 ? `(${owned}) AND (${read})` : own;
      return { read, change: owned, update, insert: own };
    }
    const parents = seen(links).join(' AND ');
    if (table.mayLackKey) {
      const write = links.length > 1 ? `(${owned}) AND ${parents}` : owned;
      return { read: parents, change: owned, update: write, insert: write };
    }
    return { read: owned, change: owned, update: parents, insert: parents };
  }

  /** The tables that its conditions read. */
  parentsOf(table: MappedTable): MappedTable[] {
    if (table.kind === 'keyed' && !table.mayLackKey) return [];
    return this.#linksOf(table).map((link) => this.#parentOf(link));
  }

  /**
   * SQL for whether a row is the tenant's own, and not merely readable by it. A row with a null key
   * belongs to its parents' tenant, so a row that `keys:backfill` has not filled yet stays hidden
   * from the others.
   */
  #owned(table: MappedTable, row: string, depth: number): string {
    const through = (link: Reference): string => {
      const parent = this.#parentOf(link);
      // The parent's own policy hides other tenants' rows, and leaves those with no key.
      const more = parent.mayLackKey ? this.#owned(parent, `p${depth}`, depth + 1) : undefined;
      return this.#exists(table, link, row, depth, more);
    };
    if (table.kind === 'child' && !table.mayLackKey) return through(table.through);
    const parents = table.mayLackKey ? this.#linksOf(table).map(through).join(' OR ') : '';
    if (table.kind !== 'keyed') return parents;
    const own = this.#hasKey(table, table.key.column, row);
    if (!parents) return own;
    return `${own} OR ${row}.${escapeIdentifier(table.key.column)} IS NULL AND (${parents})`;
  }

  #hasKey(table: MappedTable, column: string, row: string): string {
    const type = this.typeOf(table, column);
    const value = `${KEY}::${type?.sql}`;
    // A domain over an enum has no operator of its own.
    const cast = type?.isEnum ? `::${type.sql}` : '';
    return `${row}.${escapeIdentifier(column)}${cast} ${type?.equals} ${value}`;
  }

  #exists(table: MappedTable, link: Reference, row: string, depth: number, more?: string): string {
    const { schema, name, isPartitioned } = this.#parentOf(link);
    const pairs = link.columns.map((column, at) => {
      const referenced = escapeIdentifier(link.referenced[at] ?? '');
      return `p${depth}.${referenced} ${this.typeOf(table, column)?.equals} ${row}.${escapeIdentifier(column)}`;
    });
    const from = `${isPartitioned ? '' : 'ONLY '}${quotedTable({ schema, name })}`;
    const where = [...pairs, ...(more ? [`(${more})`] : [])].join(' AND ');
    return `EXISTS (SELECT FROM ${from} p${depth} WHERE ${where})`;
  }

  /** The server refuses recursive policies, so a reference that is part of a cycle is left out. */
  #linksOf(table: MappedTable): Reference[] {
    return this.#requiredOf(table).filter(
      (link) =>
        (table.kind === 'child' && link === table.through) ||
        !this.#leadsTo(this.#parentOf(link), table, new Set()),
    );
  }

  #requiredOf(table: MappedTable): Reference[] {
    return table.references.filter((link) => {
      const parent = this.#map.find(link.parent);
      const counts = link.isRequired || (table.kind === 'child' && link === table.through);
      return counts && parent && isTenants(parent);
    });
  }

  #leadsTo(from: MappedTable, to: MappedTable, seen: Set<MappedTable>): boolean {
    if (from === to) return true;
    if (seen.has(from) || (from.kind === 'keyed' && !from.mayLackKey)) return false;
    seen.add(from);
    return this.#requiredOf(from).some((link) => this.#leadsTo(this.#parentOf(link), to, seen));
  }

  #parentOf({ parent }: Reference): MappedTable {
    return this.#map.find(parent) as MappedTable;
  }
}
