import { escapeIdentifier, type Client } from 'pg';
import { keyword, tokenize, type Token } from '../../../sql/lexer';
import type { ScriptStatement } from '../../admin/sql-script';
import { isConcurrent, targetOf } from '../concurrent-index';
import { changesOutside, uncheckable } from './refusal';

// Statements that a rollback cannot undo are checked by their text, before they run.

const SETVAL =
  /\bsetval\s*\(\s*(?:(?:pg_catalog\.)?pg_get_serial_sequence\s*\(\s*)?'([^']+)'\s*(?:,|::)/gi;

/** For a CONCURRENTLY statement, and for `setval`. */
export async function checkTargets(
  statement: ScriptStatement,
  client: Client,
  schema: string,
): Promise<void> {
  const verb = keyword(statement.tokens[0]);
  const names =
    verb === 'create' ? [] : [...statement.sql.matchAll(SETVAL)].map(([, name = '']) => name);
  if (isConcurrent(statement) && verb !== 'reindex') names.push(targetOf(statement));
  const outside = await relationsOutside(client, schema, names);
  if (outside.length > 0) throw changesOutside(schema, outside);
}

/** For a DO block or a procedure that commits. It follows the routines and triggers that they name. */
export async function checkCommitting(
  statement: ScriptStatement,
  client: Client,
  schema: string,
): Promise<void> {
  const { rows } = await client.query<{ name: string }>(
    `SELECT nspname AS name FROM pg_catalog.pg_namespace
      WHERE nspname NOT IN ($1, 'information_schema') AND nspname !~ '^pg_'`,
    [schema],
  );
  const others = new Set(rows.map(({ name }) => name));
  const { rowCount: isHome } = await client.query('SELECT WHERE current_schema() = $1', [schema]);
  if (!isHome) throw uncheckable(schema, 'runs under another search path');

  const seen = new Set<string>();
  for (let bodies = [statement.sql]; bodies.length > 0;) {
    const tokens = bodies.flatMap(tokensWithin);
    const names: string[] = [];
    for (const [at, token] of tokens.entries()) {
      const [before, after] = [keyword(tokens[at - 1]), keyword(tokens[at + 1])];
      const isDynamic = keyword(token) === 'execute' && !['function', 'procedure'].includes(after);
      if (isDynamic) throw uncheckable(schema, 'runs dynamic SQL');
      if (token.text === 'search_path') throw uncheckable(schema, 'sets search_path');
      const namesSchema = after === '.' || before === 'schema';
      if (namesSchema && others.has(token.text))
        throw uncheckable(schema, `names the schema ${token.text}`);
      if (token.kind !== 'symbol' && !seen.has(token.text)) names.push(token.text);
      seen.add(token.text);
    }
    const quoted = names.filter(Boolean).map(escapeIdentifier);
    const [outside] = await relationsOutside(client, schema, quoted);
    if (outside) throw uncheckable(schema, `names ${outside}`);
    bodies = await routinesNamed(client, names, quoted);
  }
}

/** A routine's body is a string, so the strings are read as SQL too. */
function tokensWithin(sql: string): Token[] {
  const tokens = tokenize(sql);
  return tokens.flatMap((token, at) => {
    if (token.kind !== 'literal') return token;
    const text = sql.slice(token.start, tokens[at + 1]?.start);
    const [, , dollarQuoted] = /^(\$[^$\s]*\$)(.*?)\1/s.exec(text) ?? [];
    const [, quoted] = /^e?'((?:[^']|'')*)'/is.exec(text) ?? [];
    return tokensWithin(dollarQuoted ?? quoted?.replaceAll("''", "'") ?? '');
  });
}

/** The bodies of the app's routines of these names, and of the triggers on these tables. */
async function routinesNamed(client: Client, names: string[], tables: string[]): Promise<string[]> {
  const { rows } = await client.query<{ body: string }>(
    `SELECT concat_ws(' ', prosrc, pg_get_function_sqlbody(p.oid), array_to_string(proconfig, ' ')) AS body
       FROM pg_catalog.pg_proc p JOIN pg_catalog.pg_namespace n ON n.oid = pronamespace
      WHERE nspname NOT IN ('pg_catalog', 'connects_to')
        AND (proname = ANY ($1) AND pg_function_is_visible(p.oid)
             OR p.oid IN (SELECT tgfoid FROM pg_catalog.pg_trigger
                           WHERE tgrelid IN (SELECT to_regclass(name) FROM unnest($2::text[]) name)))
        AND NOT EXISTS (SELECT FROM pg_catalog.pg_depend
                         WHERE classid = p.tableoid AND objid = p.oid AND deptype = 'e')`,
    [names, tables],
  );
  return rows.map(({ body }) => body);
}

async function relationsOutside(
  client: Client,
  schema: string,
  names: string[],
): Promise<string[]> {
  if (names.length === 0) return [];
  const { rows } = await client.query<{ label: string }>(
    `SELECT nspname || '.' || relname AS label
       FROM unnest($2::text[]) name JOIN pg_catalog.pg_class c ON c.oid = to_regclass(name)
       JOIN pg_catalog.pg_namespace n ON n.oid = relnamespace
      WHERE nspname <> $1 AND nspname !~ '^pg_'`,
    [schema, names],
  );
  return rows.map(({ label }) => label);
}
