import { describe, expect, it } from '@jest/globals';
import { HARMLESS } from '../../src/sql/functions';
import { describeStatement, splitScript } from '../../src/sql/statement';
import { useDatabases } from '../support/databases';

const databases = useDatabases(['lexer']);

describe('writes', () => {
  it.each([
    ['insert into t values (1)', 'INSERT'],
    ['/* a /* nested */ note */ -- more\n UPDATE t SET a = 1', 'UPDATE'],
    ['DELETE FROM t', 'DELETE'],
    ['MERGE INTO t USING s ON true WHEN MATCHED THEN DELETE', 'MERGE'],
    ['WITH gone AS (DELETE FROM t RETURNING *) SELECT * FROM gone', 'DELETE'],
    ['WITH x AS NOT MATERIALIZED (SELECT 1) UPDATE t SET a = 1', 'UPDATE'],
    ['WITH a AS (SELECT 1), b AS (UPDATE t SET a = 1 RETURNING a) SELECT 1', 'UPDATE'],
    ['SELECT 1; TRUNCATE t', 'TRUNCATE'],
    ["SELECT '\\'; DROP TABLE t; --'", 'DROP'],
    ['SELECT * INTO copy FROM t', 'SELECT INTO'],
    ['EXPLAIN (ANALYZE) DELETE FROM t', 'DELETE'],
    ['COPY t FROM STDIN', 'COPY'],
    ['COPY (DELETE FROM t RETURNING *) TO STDOUT', 'DELETE'],
    ["SELECT nextval('s')", 'nextval()'],
    ["SELECT pg_catalog.pg_notify('a', 'b')", 'pg_notify()'],
    ['DO $$ BEGIN END $$', 'DO'],
    ['CALL p()', 'CALL'],
    ['VACUUM', 'VACUUM'],
    ['SET transaction_read_only = off', 'a change of transaction_read_only'],
  ])('%s', (sql, verb) => {
    expect(describeStatement(sql).write).toBe(verb);
  });

  it.each([
    "SELECT 'DELETE FROM t; ', $$; DROP TABLE t$$, $a$ $$; DROP $a$",
    "SELECT E'\\'; DROP TABLE t; --'",
    "SELECT E'a'\n'\\'; DROP TABLE t; --'",
    'SELECT "insert", update, t.delete, count(*) AS into FROM "update" t',
    'WITH update AS (SELECT 1) SELECT * FROM update',
    '(SELECT 1) UNION (VALUES (2))',
    'EXPLAIN DELETE FROM t',
    'COPY t TO STDOUT',
    'SHOW search_path',
    'SELECT 1 -- ; DELETE FROM t',
    '',
  ])('not %j', (sql) => {
    expect(describeStatement(sql).write).toBeUndefined();
  });
});

it.each([
  ['SELECT * FROM a, "B" b JOIN s.c ON b.x = ANY(ARRAY[b.y, d]) , e WHERE f = 1', 'a B s.c e'],
  ['SELECT * FROM a LEFT JOIN (b INNER JOIN c ON true) ON true ORDER BY x, y', 'a b c'],
  ['SELECT (SELECT max(x) FROM b), users FROM (SELECT * FROM ONLY a) orders', 'b a'],
  ['SELECT extract(year FROM at), x IS DISTINCT FROM y FROM a FOR UPDATE OF a', 'a'],
  ['WITH RECURSIVE b(x) AS (SELECT 1 FROM a), c AS (SELECT 2) SELECT * FROM b, c', 'a'],
  ['SELECT * FROM unnest($1) WITH ORDINALITY u(x, n), LATERAL (SELECT 1 FROM a) z, b', 'a b'],
  ['SELECT now()::timestamp with time zone, x FROM a', 'a'],
  ['INSERT INTO a(x, y) SELECT * FROM b ON CONFLICT (x) DO UPDATE SET x = 1, y = 2', 'a! b'],
  ['UPDATE a SET x = 1, y = 2 FROM b, c RETURNING x, y', 'a! b c'],
  ['DELETE FROM a USING b, c', 'a! b c'],
  ['TRUNCATE TABLE a, b', 'a! b!'],
  ['ALTER TABLE IF EXISTS a ADD x int, ADD y int', 'a!'],
  ['CREATE UNIQUE INDEX i ON a (x)', 'a!'],
  ['LOCK a IN SHARE MODE', 'a'],
])('finds the tables of %s', (sql, names) => {
  const found = describeStatement(sql).tables.map(
    ({ schema, name, written }) => `${schema ? `${schema}.` : ''}${name}${written ? '!' : ''}`,
  );

  expect(found.join(' ')).toBe(names);
});

it.each([
  ['SELECT count(*), coalesce(lower(a), b)::numeric(4, 2) FROM t WHERE a IN (1)', ''],
  ['INSERT INTO t(a) VALUES (1) ON CONFLICT (a) DO NOTHING', ''],
  ['SELECT * FROM t FOR NO KEY UPDATE', 'locks'],
  ['SELECT substring(a FROM 1 FOR key) FROM t', ''],
  ['SELECT pg_advisory_xact_lock(1)', 'locks'],
  ['SELECT pg_try_advisory_lock(1)', 'locks marksSession'],
  ['SET LOCAL a.b = 1', 'marksTransaction'],
  ["SELECT set_config('a.b', lower($1), true)", 'marksTransaction'],
  ["SELECT set_config('a.b', 'true', $1)", 'marksTransaction marksSession'],
  ['SET a.b = 1', 'marksSession'],
  ['CREATE TEMP TABLE t (a int)', 'marksSession'],
  ['SELECT mine(1)', 'marksSession opaque'],
  ['SELECT * FROM app.lower(1)', 'marksSession opaque'],
])('sees what %s leaves behind', (sql, effects) => {
  const statement = describeStatement(sql);
  const keys = ['locks', 'marksTransaction', 'marksSession', 'opaque'] as const;

  expect(keys.filter((key) => statement[key]).join(' ')).toBe(effects);
});

it.each([
  [
    'start transaction isolation level serializable, read only deferrable;',
    { action: 'begin', modes: { isolation: 'serializable', readOnly: true, deferrable: true } },
  ],
  ['END WORK', { action: 'commit' }],
  ['ROLLBACK TO SAVEPOINT "A b"', { action: 'rollback to', name: 'A b' }],
  ['RELEASE savepoint', { action: 'release', name: 'savepoint' }],
  ['COMMIT AND CHAIN', { action: 'unsupported' }],
  ['BEGIN ISOLATION LEVEL whatever', { action: 'unsupported' }],
  ["PREPARE TRANSACTION 'x'", { action: 'unsupported' }],
  ['CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT CASE WHEN a THEN 1 END; END', undefined],
])('reads %s as control', (sql, control) => {
  expect(describeStatement(sql)).toMatchObject({ control, parts: undefined });
});

it.each([
  ['SELECT add(), s.f(), s.f(1), "G"()', 'add? s.f? G?'],
  ['SELECT DISTINCT ON (g) f(g), a[1:g(2)] FROM t', 'f? g?'],
  ['SELECT log(a), first(), filter(), pg_catalog.lower(a)', 'log first filter'],
  ['SELECT first(1), "first"(2)', 'first?'],
  ['CREATE TABLE t AS SELECT f()', 'f?'],
  ['CREATE VIEW v AS SELECT f()', ''],
  ['CREATE TABLE t (a varchar(3) DEFAULT f())', ''],
  ['EXPLAIN SELECT f()', ''],
  ['INSERT INTO "t"("a") VALUES ($1) ON CONFLICT ("a") DO UPDATE SET ("a") = ROW(1)', ''],
  ['UPDATE t x SET (a, b) = (1, 2) WHERE a = ANY($1) AND NOT ("t"."b" LIKE ($2))', ''],
  ['SELECT COUNT(a) FILTER (WHERE a) OVER (PARTITION BY (a) ORDER BY (b)) FROM t', 'count'],
  ["SELECT count(*), NOW( ), current_setting('a.b', true)", ''],
  ["SELECT now(1), current_setting('a'::name)", 'now current_setting'],
  ['SELECT a::varchar(3), CAST(a AS numeric(3)) FROM t LEFT JOIN (SELECT 1) u(a) USING (a)', ''],
])('lists the calls of %s', (sql, names) => {
  const { calls, opaque } = describeStatement(sql);
  const found = calls.map(
    ({ schema, name, isBuiltIn }) => `${schema ? `${schema}.` : ''}${name}${isBuiltIn ? '' : '?'}`,
  );

  expect(found.join(' ')).toBe(names);
  expect(opaque).toBe(names.includes('?'));
});

describe.each([
  {
    field: 'pins',
    yes: [
      'SET a.b = 1',
      'SET LOCAL ROLE a',
      "SELECT set_config('a.b', $1, true)",
      'DECLARE c CURSOR FOR SELECT 1',
      'SELECT pg_advisory_xact_lock(1)',
      'CREATE TEMP TABLE t (a int) ON COMMIT DROP',
      'CREATE TABLE pg_temp.t (a int)',
      'SELECT 1 INTO TEMP t',
      'LISTEN a',
      'PREPARE p AS SELECT 1',
      'DO $$ BEGIN END $$',
      'CALL p()',
      'SELECT f()',
    ],
    no: ['SELECT count(*) FROM t FOR UPDATE', 'CREATE TABLE t (temp int)', 'BEGIN', 'FETCH c'],
  },
  {
    field: 'marksSession',
    yes: ["SELECT set_config('a', 'b', NOT true)", "SELECT set_config('a', 'b', $1 = true)"],
    no: ["SELECT set_config('a', 'b', is_local => true)"],
  },
  {
    field: 'keepsLock',
    yes: [
      'SELECT pg_try_advisory_lock_shared(1)',
      'SELECT pg_advisory_unlock(1), pg_advisory_lock(1)',
      'SELECT pg_advisory_lock(1), pg_advisory_lock(2); SELECT pg_advisory_unlock(1)',
    ],
    no: [
      'SELECT pg_advisory_xact_lock(1)',
      'SELECT pg_advisory_lock(1); DELETE FROM t; SELECT pg_advisory_unlock(1)',
      'SELECT pg_advisory_lock(1), pg_advisory_lock(2), pg_advisory_unlock_all()',
    ],
  },
  {
    field: 'readsCursor',
    yes: ['FETCH 2 FROM c', 'MOVE c; CLOSE ALL'],
    no: ['FETCH c; SELECT 1', ''],
  },
  {
    field: 'changesFunctions',
    yes: [
      "CREATE OR REPLACE FUNCTION f() RETURNS int LANGUAGE sql AS 'SELECT 1'",
      'SELECT 1; ALTER ROUTINE f STABLE',
      'CREATE EXTENSION postgis',
      'DROP SCHEMA s CASCADE',
      'DO $$ BEGIN END $$',
    ],
    no: ['CREATE TABLE function (a int)', 'SELECT f()'],
  },
] as const)('$field', ({ field, yes, no }) => {
  it.each([...yes])('holds of %j', (sql) => expect(describeStatement(sql)[field]).toBe(true));
  it.each([...no])('is false of %j', (sql) => expect(describeStatement(sql)[field]).toBe(false));
});

it.each([
  ['SELECT pg_try_advisory_xact_lock(1)', 'transaction'],
  ['SELECT pg_advisory_lock(1), pg_advisory_xact_lock(2)', 'session'],
  ['SELECT pg_advisory_unlock(1)', undefined],
])('knows the advisory lock of %s', (sql, lock) => {
  expect(describeStatement(sql).advisoryLock).toBe(lock);
});

it('cuts a script at its control statements, and names each table once', () => {
  const texts = ['TABLE a; TABLE a; ', 'BEGIN; ', 'DELETE FROM a; SELECT f(); ', 'SAVEPOINT s'];
  const sql = `-- note\n${texts.join('')}`;
  const { parts, tables, leavesOpen } = describeStatement(sql);

  expect(parts).toEqual(texts.map((text) => ({ text, statement: describeStatement(text) })));
  expect(tables.map(({ written }) => written)).toEqual([false, true]);
  expect(leavesOpen).toBe(true);
  expect(splitScript(sql)).toHaveLength(6);
  expect(describeStatement('TABLE a; TABLE b').parts).toBeUndefined();
});

it('calls harmless only functions that the server has, and that cannot write', async () => {
  const rows = await databases.query<{ name: string; volatile: boolean }>(
    'lexer',
    `SELECT proname AS name, bool_or(provolatile = 'v') AS volatile FROM pg_proc
      WHERE proname = ANY($1) AND pronamespace = 'pg_catalog'::regnamespace GROUP BY 1 ORDER BY 1`,
    [[...HARMLESS]],
  );

  expect(rows.map(({ name }) => name).sort()).toEqual([...HARMLESS].sort());
  expect(rows.filter((row) => row.volatile).map(({ name }) => name)).toEqual([
    'clock_timestamp',
    'gen_random_uuid',
    'pg_is_in_recovery',
    'pg_sleep',
    'random',
  ]);
});
