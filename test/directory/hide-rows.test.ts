import { beforeAll, expect, it } from '@jest/globals';
import { hideRows } from '../../src/directory/moves/hide-rows';
import { useDatabases } from '../support/databases';

const { query } = useDatabases(['one']);
const HIDDEN = ["a'\\", 'b'].map((key) => ({ key, columns: { Notes: 'Key', own: null } }));

beforeAll(() =>
  query(
    'one',
    `CREATE TABLE "Notes" (id, "Key") AS VALUES (1, 'a''\\'), (2, 'b'), (3, 'c'), (4, NULL);
                CREATE TABLE own (id) AS VALUES (5); CREATE TABLE "constructor" (id) AS VALUES (6)`,
  ),
);

it.each([
  ['SELECT id FROM "Notes"', [3, 4]],
  ['SELECT id FROM "Notes" -- a note', [3, 4]],
  ['SELECT "public"."Notes"."id" FROM "public"."Notes" WHERE id = 1 OR id = 3 ORDER BY 1', [3]],
  [
    'SELECT "n".id FROM "Notes" AS "n" LEFT JOIN (SELECT 1 AS "limit" WHERE true) x ON x.limit = 1 GROUP BY 1 ORDER BY 1 LIMIT 1',
    [3],
  ],
  [
    'SELECT id FROM (SELECT id FROM "Notes" "n" WHERE id IS DISTINCT FROM "n".id + 1) x ORDER BY 1',
    [3, 4],
  ],
  ['SELECT id FROM "Notes" WHERE id IN (SELECT id + 1 FROM "Notes")', [4]],
  ['(SELECT id FROM "own") UNION ALL SELECT id FROM "constructor"', [6]],
])('leaves the rows out of %s', async (sql, ids) => {
  expect((await query('one', hideRows(sql, HIDDEN))).map(({ id }) => id)).toEqual(ids);
});
