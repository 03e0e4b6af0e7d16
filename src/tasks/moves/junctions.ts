import type { Side } from './side';

const LINKS = `
  SELECT child.place::int - 1 AS child, a.attname AS "column"
    FROM unnest($1::regclass[]) WITH ORDINALITY AS child (id, place)
    JOIN pg_constraint ON conrelid = child.id AND contype = 'f' AND cardinality(conkey) > 1
    JOIN unnest($2::regclass[], $3::name[]) AS parent (id, key) ON parent.id = confrelid
    JOIN pg_attribute k ON (k.attrelid, k.attname) = (confrelid, parent.key)
    JOIN pg_attribute a ON (a.attrelid, a.attnum) = (conrelid, conkey[array_position(confkey, k.attnum)])
   WHERE a.attnotnull ORDER BY a.attnum`;

/**
 * For each of these tables, the column that holds the key under a name of its own, as part of a
 * composite foreign key. An ORM names the columns of a many-to-many junction so.
 */
export async function keysOfJunctions(
  { ask }: Side,
  tables: readonly string[],
  parents: readonly { name: string; column: string | null }[],
): Promise<(string | undefined)[]> {
  const links = await ask(LINKS, [
    tables,
    parents.map(({ name }) => name),
    parents.map(({ column }) => column),
  ]);
  return tables.map(
    (_, at) => links.find(({ child }) => child === at)?.column as string | undefined,
  );
}
