import { escapeIdentifier } from 'pg';
import { quotedTable } from '../../postgres/names';
import type { Side } from '../moves/side';
import { isNotNull, type Link } from './link';

const STATE = `
  SELECT EXISTS (SELECT FROM pg_index WHERE indrelid = attrelid AND indisvalid AND indkey[0] = attnum) AS "isIndexed",
         NOT EXISTS (
           SELECT FROM pg_class c JOIN pg_attribute a ON (a.attrelid, a.attname) = (c.oid, $2)
            WHERE relkind = 'r' AND (c.oid = $1::regclass OR c.oid IN (SELECT relid FROM pg_partition_tree($1::regclass)))
              AND relreplident <> 'f' AND NOT EXISTS (
                SELECT FROM pg_index WHERE indrelid = c.oid AND a.attnum = ANY (indkey[0:indnkeyatts - 1]) AND indimmediate
                   AND CASE relreplident WHEN 'd' THEN indisprimary ELSE indisreplident END)) AS "isIdentified",
         ARRAY(SELECT a.attname::text FROM pg_index, unnest(indkey) WITH ORDINALITY AS k (number, place), pg_attribute a
                WHERE indrelid = $1::regclass AND indisprimary AND place <= indnkeyatts
                  AND (a.attrelid, a.attnum) = (indrelid, number) AND a.attname <> $2 ORDER BY place) AS "primaryKey"
    FROM pg_attribute WHERE attrelid = $1::regclass AND attname = $2`;

interface State {
  readonly isIndexed: boolean;
  /** Whether the replica identity has the key, as a live move needs. */
  readonly isIdentified: boolean;
  readonly primaryKey: readonly string[];
}

/**
 * The steps that remain for a filled table. They are printed and not generated, since a migration
 * that needs filled rows would fail in each environment that has not run the backfill.
 */
export async function nextSteps(
  { ask, home }: Side,
  link: Link,
  orphans: number,
): Promise<string[]> {
  const { child, column } = link;
  const [state] = (await ask(STATE, [quotedTable(child), column])) as unknown as [State];
  const table = child.schema === home ? escapeIdentifier(child.name) : quotedTable(child);
  const key = escapeIdentifier(column);
  const named = (ending: string): string =>
    escapeIdentifier(`${`${child.name}_${column}`.replace(/\W/g, '_').slice(0, 57)}_${ending}`);
  const step = (words: string, ...sql: string[]): string =>
    [words, ...sql.map((one) => `  ${one};`)].join('\n');
  const steps: string[] = [];

  if (child.kind !== 'keyed' || child.key.column !== column) {
    steps.push(
      `Say in the class's tables that it has the key:\n  ${JSON.stringify(child.label)}: { key: ${JSON.stringify(column)} }`,
    );
  }
  if (orphans > 0 && link.through.isRequired) {
    steps.push(
      step(
        'Some rows have no parent with a key, so no move would take them. Delete them, or give them a key:',
        `SELECT * FROM ${table} WHERE ${key} IS NULL`,
      ),
    );
  }
  if (link.through.isRequired && !(await isNotNull(ask, child, column))) {
    const check = named('check');
    steps.push(
      step(
        'Once every environment is filled, require the key. Commit each statement by itself, so that the scan stops no writer:',
        `ALTER TABLE ${table} ADD CONSTRAINT ${check} CHECK (${key} IS NOT NULL) NOT VALID`,
        `ALTER TABLE ${table} VALIDATE CONSTRAINT ${check}`,
        `ALTER TABLE ${table} ALTER COLUMN ${key} SET NOT NULL`,
        `ALTER TABLE ${table} DROP CONSTRAINT ${check}`,
      ),
    );
  }
  const isPlain = !child.isPartitioned;
  if (isPlain && !state.isIdentified && state.primaryKey.length > 0 && link.through.isRequired) {
    const columns = [column, ...state.primaryKey].map(escapeIdentifier).join(', ');
    return [
      ...steps,
      step(
        'Index the key, and put it in the replica identity, as a live move needs. Declare the index in the ORM too:',
        `CREATE UNIQUE INDEX CONCURRENTLY ${named('key')} ON ${table} (${columns})`,
        `ALTER TABLE ${table} REPLICA IDENTITY USING INDEX ${named('key')}`,
      ),
    ];
  }
  if (!state.isIndexed) {
    steps.push(
      isPlain
        ? step(
            'Index the key, and declare the index in the ORM too:',
            `CREATE INDEX CONCURRENTLY ${named('idx')} ON ${table} (${key})`,
          )
        : step(
            'Index the key on each partition with CREATE INDEX CONCURRENTLY, and then join those indexes:',
            `CREATE INDEX ${named('idx')} ON ${table} (${key})`,
          ),
    );
  }
  if (!state.isIdentified) {
    steps.push(
      isPlain
        ? step(
            'Put the key in the replica identity, as a live move needs:',
            `ALTER TABLE ${table} REPLICA IDENTITY FULL`,
          )
        : 'Give each partition REPLICA IDENTITY FULL, as a live move needs.',
    );
  }
  return steps;
}
