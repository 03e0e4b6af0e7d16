import { escapeIdentifier, escapeLiteral } from 'pg';
import { groupBy } from '../../../../group-by';
import type { MappedTable } from '../../../../tables/table-map';
import { askJson } from '../../../isolation/relations';
import { sqlNameOf } from '../../../readiness/check';
import type { Verdict } from '../check';
import type { IsolatedTables } from './isolated-tables';
import { isAccepted } from '../../../isolation/acceptance';
import { listing } from './listing';
import { callsIn, type Calls } from './node-tree';

/** One column or expression of an index. */
interface Part {
  readonly schema: string;
  readonly name: string;
  readonly index: string;
  readonly sql: string;
  /** Null for an expression. */
  readonly column: string | null;
  /** The index's expressions as a node tree, and which of them this is. */
  readonly tree: string | null;
  readonly place: number;
  readonly isBtree: boolean;
  readonly isForPatterns: boolean;
  readonly isCitext: boolean;
  /** The type that a B-tree stores. */
  readonly type: string;
  /** The first value of an enum. */
  readonly label: string | null;
  /** The functions behind its operator class's operators, of those that are not leakproof. */
  readonly operators: readonly string[];
}

interface Leaky {
  readonly id: string;
  readonly name: string;
  /**
   * Whether the planner may inline the function, and so judge its body for leakproofness instead.
   */
  readonly isInlined: boolean;
}

// A B-tree's family also compares with other types, which only some queries do.
// LIKE is in no operator class for patterns: the planner derives their operators from it.
const PARTS = `
  SELECT nspname AS schema, t.relname AS name, indexrelid::regclass::text AS index, pg_get_indexdef(indexrelid, at, true) AS sql,
         a.attname AS "column", indexprs::text AS tree,
         (SELECT count(*) FROM unnest(indkey[0:at - 2]) AS number WHERE number = 0) AS place,
         amname = 'btree' AS "isBtree", opcname ~ '_pattern_ops$' AS "isForPatterns", opcname = 'citext_ops' AS "isCitext",
         format_type(stored.atttypid, stored.atttypmod) AS type,
         (SELECT enumlabel FROM pg_enum WHERE enumtypid = a.atttypid ORDER BY enumsortorder LIMIT 1) AS label,
         ARRAY(SELECT p.oid::regprocedure::text FROM pg_proc p WHERE NOT proleakproof AND p.oid IN (
                 SELECT oprcode FROM pg_amop JOIN pg_operator op ON op.oid = amopopr
                  WHERE (amopfamily, amoplefttype, amoppurpose) = (opcfamily, opcintype, 's')
                    AND (amoprighttype = opcintype OR amname NOT IN ('btree', 'hash', 'brin'))
                    AND (opcintype <> 'anyenum'::regtype OR oprname = '=')
                 UNION SELECT oprcode FROM pg_operator
                  WHERE opcname ~ '_pattern_ops$' AND (oprname, oprleft) = ('~~', opcintype)) ORDER BY 1) AS operators
    FROM pg_index JOIN pg_class t ON t.oid = indrelid JOIN pg_namespace n ON n.oid = t.relnamespace
    JOIN pg_class i ON i.oid = indexrelid JOIN pg_am m ON m.oid = i.relam
    CROSS JOIN generate_series(1, indnkeyatts) AS at JOIN pg_opclass o ON o.oid = indclass[at - 1]
    JOIN pg_attribute stored ON (stored.attrelid, stored.attnum) = (indexrelid, at)
    LEFT JOIN pg_attribute a ON (a.attrelid, a.attnum) = (indrelid, indkey[at - 1])
   WHERE indrelid = ANY ($1) AND indisvalid AND NOT i.relispartition AND NOT ${isAccepted('indexrelid', 'pg_class')}
   ORDER BY 1, 2, 3, at`;

const LEAKY = `
  SELECT p.oid::text AS id, p.oid::regprocedure::text AS name, lanname = 'sql' AS "isInlined"
    FROM pg_proc p JOIN pg_language l ON l.oid = prolang WHERE p.oid = ANY ($1) AND NOT proleakproof`;

const ADVICE =
  "Under row security, a filter on these cannot use its index, and reads all of the tenant's rows: only what is leakproof runs ahead of a policy. " +
  'The query keeps its index in acrossTenants(…), with a filter on the key. ' +
  'LEAKPROOF needs a superuser, is in no dump, and lets an error of that function tell of a hidden row.';

/** Decides as the planner does, by whether the operators and the expression are leakproof. */
export async function findLostIndexes({ side, map, ids }: IsolatedTables): Promise<Verdict[]> {
  const parts = (await askJson<Part>(side.ask, PARTS, [ids])).map((part) => ({
    ...part,
    calls: callsIn(part.column === null ? part.tree : null, part.place),
  }));
  const called = parts.flatMap(({ calls }) => calls.functions);
  const leaky = await askJson<Leaky>(side.ask, LEAKY, [called]);
  const lost = parts.flatMap((part) => {
    const table = map.find(part);
    // The policy's own condition on the key may use an index whether or not it is leakproof.
    if (table?.kind === 'keyed' && table.key.column === part.column && part.isBtree) return [];
    const functions = leaky.filter(({ id }) => part.calls.functions.includes(id));
    if (part.operators.length + functions.length === 0 && !part.calls.isOpaque) return [];
    const cures = [...rewritesOf(part, table), ...leakproofOf(part, part.calls, functions)];
    return { subject: `${part.name} (${part.sql})`, index: part.index, cures };
  });
  const lines = [...groupBy(lost, ({ subject, cures }) => [subject, ...cures].join()).values()].map(
    (same) => {
      const [{ subject, cures }] = same as [(typeof lost)[number]];
      const head = `${same.map(({ index }) => index).join(', ')}, on ${subject}`;
      return [head, ...cures].join('\n      ');
    },
  );
  return listing('warning', ADVICE, lines);
}

/** The cures that need no superuser. A partition's own index has no table in the map, and gets none. */
function rewritesOf(part: Part, table: MappedTable | undefined): string[] {
  if (!table || !part.isBtree) return [];
  const { sql, column, label, type, operators } = part;
  const name = sqlNameOf(table);
  const key = table.kind === 'keyed' ? [escapeIdentifier(table.key.column)] : [];
  const stored = (stem: string, storedType: string, expression: string): string => {
    const added = escapeIdentifier(
      `${stem.replace(/\W+/g, '_').replace(/^_|_$/g, '').slice(0, 50)}_stored`,
    );
    return `ALTER TABLE ${name} ADD ${added} ${storedType} GENERATED ALWAYS AS (${expression}) STORED; CREATE INDEX ON ${name} (${[...key, added].join(', ')});`;
  };
  if (label !== null) {
    // Prisma casts the value from text on the server, so the planner cannot match it with a predicate.
    return [
      `Except for Prisma, index each value that is sought: CREATE INDEX ON ${name} (${key[0] ?? sql}) WHERE ${sql} = ${escapeLiteral(label)};`,
    ];
  }
  if (column !== null && part.isForPatterns && type !== 'bpchar' && !type.startsWith('character('))
    return [`From PostgreSQL 15, write starts_with(${sql}, …) for LIKE.`];
  if (column !== null && part.isCitext)
    return [
      `Filter on a column in lower case: ${stored(`lower_${column}`, 'text', `lower(${sql}::text)`)}`,
    ];
  if (column === null && operators.length === 0)
    return [`Filter on a column that stores it: ${stored(sql, type, sql)}`];
  return [];
}

function leakproofOf(
  { operators }: Part,
  { isOpaque }: Calls,
  functions: readonly Leaky[],
): string[] {
  if (isOpaque || functions.some(({ isInlined }) => isInlined)) return [];
  const names = new Set([...functions.map(({ name }) => name), ...operators]);
  return [
    `As a superuser: ${[...names].map((one) => `ALTER FUNCTION ${one} LEAKPROOF;`).join(' ')}`,
  ];
}
