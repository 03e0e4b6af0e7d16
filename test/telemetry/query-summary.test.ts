import { expect, it } from '@jest/globals';
import { summarize } from '../../src/telemetry/query-summary';

it.each<[sql: string, summary?: string, operation?: string, collection?: string]>([
  ["SELECT * FROM users WHERE name = 'from secret'", 'SELECT users', 'SELECT', 'users'],
  ['select 1 /* from x */', 'select', 'select'],
  ['SELECT * FROM a, b x JOIN c ON x.id = c.id, d ORDER BY e, f', 'SELECT a b c d', 'SELECT'],
  ['SELECT * FROM (SELECT * FROM a JOIN b USING (id)) t', 'SELECT SELECT a b', 'SELECT'],
  ['INSERT INTO a (id, n) SELECT id, n FROM b', 'INSERT a SELECT b'],
  [
    'INSERT INTO a VALUES (1) ON CONFLICT (id) DO UPDATE SET n = 1, m = 2',
    'INSERT a',
    'INSERT',
    'a',
  ],
  ['UPDATE ONLY s."A b" SET n = 1, m = 2', 'UPDATE s."A b"', 'UPDATE', 's."A b"'],
  ['DELETE FROM a USING b WHERE a.id = b.id RETURNING n, m', 'DELETE a b', 'DELETE'],
  ['SELECT * FROM a FOR UPDATE OF a, b', 'SELECT a', 'SELECT', 'a'],
  ['SELECT extract(day FROM at), n IS DISTINCT FROM m, t.from FROM t', 'SELECT t', 'SELECT', 't'],
  ['SELECT * FROM unnest($1), LATERAL pg_catalog.generate_series(1, 2)', 'SELECT', 'SELECT'],
  ['WITH gone AS (DELETE FROM a RETURNING *) INSERT INTO b TABLE gone', 'DELETE a INSERT b'],
  ['COPY a (id) FROM STDIN', 'COPY a', 'COPY', 'a'],
  ['COPY (SELECT * FROM a) TO STDOUT', 'COPY SELECT a', undefined, 'a'],
  ['CALL pay($1)', 'CALL pay', 'CALL'],
  ['CREATE TABLE IF NOT EXISTS a (id int)', 'CREATE TABLE a', 'CREATE TABLE', 'a'],
  ["ALTER ROLE joe PASSWORD 'secret'", 'ALTER ROLE', 'ALTER ROLE'],
  ['GRANT SELECT ON a TO joe', 'GRANT', 'GRANT'],
  ['DELETE FROM a; DELETE FROM a;', 'BATCH DELETE a', 'BATCH DELETE', 'a'],
  ['DELETE FROM a; SELECT FROM b', 'BATCH', 'BATCH'],
  ['-- nothing'],
])('summarizes %s', (...[sql, summary, operation, collection]) => {
  expect(summarize(sql)).toEqual({ summary, operation, collection });
});

it("leaves out the tenant's schema, and no other", () => {
  const { summary } = summarize('SELECT FROM "acme"."Order", shared.plans', 'acme');

  expect(summary).toBe('SELECT "Order" shared.plans');
});

it('cuts a long summary between two names', () => {
  const tables = Array.from({ length: 100 }, (_, n) => `table_${n + 100}`);

  expect(summarize(`SELECT FROM ${tables.join()}`).summary).toBe(
    `SELECT ${tables.slice(0, 24).join(' ')}`,
  );
});
