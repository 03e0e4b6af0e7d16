import { escapeIdentifier, type Client } from 'pg';
import { words } from '../../../sql/keywords';
import { keyword } from '../../../sql/lexer';
import type { ScriptStatement } from '../../admin/sql-script';

const KINDS = words(
  'table view index sequence type domain function procedure routine aggregate collation statistics',
);
/** These objects are named within the table that follows ON. */
const PARTS = words('trigger policy rule');

/**
 * Qualifies the bare names of a `DROP … IF EXISTS` or an `ALTER … IF EXISTS` with the tenant's
 * schema. If the tenant lacks the object, the server would otherwise find one in the next schema of
 * the search path.
 */
export async function withOwnNames(
  statement: ScriptStatement,
  client: Client,
  schema: string,
): Promise<string> {
  const { sql, tokens } = statement;
  const bare = namesOf(tokens.map(keyword)).flatMap((at) =>
    keyword(tokens[at + 1]) === '.' ? [] : (tokens[at] ?? []),
  );
  if (bare.length === 0) return sql;
  const { rows: temporary } = await client.query<{ name: string }>(
    `SELECT relname AS name FROM pg_catalog.pg_class
      WHERE relname = ANY ($1) AND relnamespace = pg_catalog.pg_my_temp_schema()`,
    [bare.map(({ text }) => text)],
  );
  return bare
    .filter(({ text }) => !temporary.some(({ name }) => name === text))
    .map(({ start }) => start - (tokens[0]?.start ?? 0))
    .reduceRight(
      (text, at) => `${text.slice(0, at)}${escapeIdentifier(schema)}.${text.slice(at)}`,
      sql,
    );
}

/** Where the names of the statement's objects start. */
function namesOf(all: readonly string[]): number[] {
  const [verb] = all;
  const clause = all.slice(0, 4).indexOf('if');
  if ((verb !== 'drop' && verb !== 'alter') || clause < 0 || all[clause + 1] !== 'exists')
    return [];
  const kind = all[clause - (all[clause - 1] === 'concurrently' ? 2 : 1)] ?? '';
  if (PARTS.has(kind)) return [clause + 4];
  if (!KINDS.has(kind)) return [];
  const names = [clause + (all[clause + 2] === 'only' ? 3 : 2)];
  let depth = 0;
  for (const [at, word] of verb === 'drop' ? all.entries() : []) {
    depth += word === '(' ? 1 : word === ')' ? -1 : 0;
    if (word === ',' && depth === 0) names.push(at + 1);
  }
  return names;
}
