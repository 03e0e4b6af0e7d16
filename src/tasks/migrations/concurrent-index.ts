import { escapeIdentifier, type Client } from 'pg';
import { keyword, type Token } from '../../sql/lexer';
import type { ScriptStatement } from '../admin/sql-script';

/**
 * Whether it is a CONCURRENTLY statement, which commits several times and so cannot run in a
 * transaction.
 */
export function isConcurrent({ tokens }: ScriptStatement): boolean {
  return (
    ['create', 'drop', 'reindex', 'alter'].includes(keyword(tokens[0])) &&
    // The word can also be a column's label, or a function's name.
    tokens.some((token, at) => {
      if (keyword(token) !== 'concurrently') return false;
      if (keyword(tokens[0]) === 'reindex') return true;
      if (keyword(tokens[0]) === 'alter') return at === tokens.length - 1;
      return at <= 3 && keyword(tokens[at - 1]) === 'index';
    })
  );
}

/**
 * Runs a CONCURRENTLY statement, through `send`. It waits for old transactions without blocking reads
 * or writes, and a timeout would leave it half done, so the task's `lock_timeout` is lifted.
 */
export async function runConcurrently<T>(
  client: Client,
  statement: ScriptStatement,
  lockTimeoutMs: number,
  send: () => Promise<T>,
): Promise<T> {
  // A `lock_timeout` that the migration set itself is kept.
  const { rowCount: isLifted } = await client.query(
    `SELECT set_config('lock_timeout', '0', false)
       FROM pg_settings WHERE name = 'lock_timeout' AND setting::int = $1`,
    [lockTimeoutMs],
  );
  try {
    // IF NOT EXISTS would mistake the invalid index of an interrupted build for a finished one.
    await dropIfInvalid(client, statement);
    return await send();
  } catch (error) {
    // An invalid index serves no query, and still slows or refuses writes.
    await dropIfInvalid(client, statement).catch(() => {});
    throw error;
  } finally {
    // If the session is lost, the next statement says so.
    if (isLifted) await client.query(`SET lock_timeout = ${lockTimeoutMs}`).catch(() => {});
  }
}

/** The relation that a CONCURRENTLY statement creates an index on, drops or detaches from. */
export function targetOf({ tokens }: ScriptStatement): string {
  const words = tokens.map(keyword);
  const before = { create: 'on', alter: 'table' }[words[0] ?? ''] ?? 'concurrently';
  let at = words.indexOf(before) + 1;
  if (words[at] === 'if' && words[at + 1] === 'exists') at += 2;
  return nameAt(tokens, words[at] === 'only' ? at + 1 : at);
}

/** With its qualifiers, as `to_regclass` takes it. */
function nameAt(tokens: readonly Token[], at: number): string {
  const part = escapeIdentifier(tokens[at]?.text ?? '');
  return keyword(tokens[at + 1]) === '.' ? `${part}.${nameAt(tokens, at + 2)}` : part;
}

async function dropIfInvalid(client: Client, statement: ScriptStatement): Promise<void> {
  const words = statement.tokens.map(keyword);
  const on = words.indexOf('on');
  if (words[0] !== 'create' || on < 0 || words[on - 1] === 'concurrently') return;
  const { rows } = await client.query<{ name: string }>(
    `SELECT indexrelid::regclass::text AS name
       FROM pg_index JOIN pg_class ON pg_class.oid = indexrelid
      WHERE NOT indisvalid AND relkind = 'i' AND relname = $1::name AND indrelid = to_regclass($2)`,
    [statement.tokens[on - 1]?.text, targetOf(statement)],
  );
  for (const { name } of rows) await client.query(`DROP INDEX CONCURRENTLY IF EXISTS ${name}`);
}
