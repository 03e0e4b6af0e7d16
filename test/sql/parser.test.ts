import { beforeAll, expect, it } from '@jest/globals';
import { loadModule } from 'libpg-query';
import { COLUMN_KEYWORDS, RESERVED } from '../../src/sql/keywords';
import { describeStatement, splitScript } from '../../src/sql/statement';
import { useDatabases } from '../support/databases';
import { seeded } from '../support/random';
import { generate } from './grammar';
import { labelOf, parsed } from './oracle';

const databases = useDatabases(['parser']);
let keywords: { word: string; catcode: string }[];

beforeAll(async () => {
  await loadModule();
  keywords = await databases.query('parser', 'SELECT word, catcode FROM pg_get_keywords()');
});

/** What the parser sees and the lexer does not. Undefined if the text is not valid. */
function missed(sql: string): string[] | undefined {
  const theirs = parsed(sql);
  if (!theirs) return undefined;
  const { calls, tables, write, locks } = describeStatement(sql);
  const lacks = (kind: string, all: Set<string>, seen: string[]): string[] =>
    [...all].filter((name) => !seen.includes(name)).map((name) => `${kind} ${name}`);
  return [
    ...lacks('call', theirs.calls, calls.map(labelOf)),
    ...lacks('written', theirs.written, tables.filter((table) => table.written).map(labelOf)),
    ...lacks('read', theirs.read, tables.map(labelOf)),
    ...(theirs.changes && !write ? ['write'] : []),
    ...(theirs.locks && !locks ? ['lock'] : []),
    ...(theirs.statements === splitScript(sql).length ? [] : ['boundary']),
  ];
}

/** Gives the shortest few failures, and how many texts were valid. */
function compare(texts: string[]): { failures: string[]; valid: number } {
  const answers = texts.map(missed);
  const failures = texts.flatMap((sql, at) =>
    answers[at]?.length ? [`${answers[at].join()}: ${sql}`] : [],
  );
  return {
    failures: failures.sort((a, b) => a.length - b.length).slice(0, 15),
    valid: answers.filter(Boolean).length,
  };
}

it('rules out as names only the keywords that the server does', () => {
  const of = (code: string): string[] =>
    keywords.filter(({ catcode }) => catcode === code).map(({ word }) => word);

  expect(of('R')).toEqual(expect.arrayContaining([...RESERVED]));
  expect(of('C')).toEqual(expect.arrayContaining([...COLUMN_KEYWORDS]));
});

it('finds a function, a table or what follows a label, whatever keyword names it', () => {
  const places = [
    'SELECT #()',
    'SELECT DISTINCT ON (g) #(g)',
    'SELECT a[1:#(2)], s.#(1)',
    'SELECT a #, f(1) FROM t',
    'SELECT a # FROM t, u',
    'SELECT # FROM t ORDER BY #(1)',
    'SELECT * FROM #(1), t',
    'SELECT * FROM #, t',
    'SELECT * FROM t # (a), u',
    'SELECT * FROM t # JOIN (u JOIN v ON #) ON true',
    'SELECT * FROM t JOIN u ON #(1), v',
    'SELECT * INTO # FROM t',
    'WITH # AS (SELECT * FROM #) UPDATE t SET a = f(1)',
    'INSERT INTO # (a) VALUES (f(1))',
    'INSERT INTO t SELECT * FROM u JOIN v ON #(1) ON CONFLICT (a) DO NOTHING',
    'UPDATE # SET a = 1 FROM t RETURNING #(a)',
    'DELETE FROM # USING t',
    'CREATE TABLE # AS SELECT f(1)',
    'TRUNCATE #, t',
    'CREATE FUNCTION f() RETURNS int BEGIN ATOMIC SELECT 1 #; END; SELECT g(1)',
    'CREATE VIEW v AS SELECT begin # FROM t; SELECT g(1)',
  ];
  const { failures, valid } = compare(
    keywords.flatMap(({ word }) => places.map((place) => place.replaceAll('#', word))),
  );

  expect(failures).toEqual([]);
  expect(valid).toBeGreaterThan(7000);
});

/** Keywords that the scanner acts on, and so the likeliest to mislead it. */
const TELLING = (
  'update delete insert merge set values join rows recursive materialized conflict by first zone ' +
  'time ordinality temp view if exists key share no operator filter over execute copy explain ' +
  'begin atomic left full verbose lock prepare hold stdout substring table distinct select end'
).split(' ');
const ODD = ['"select"', '"A ""b"""', 'U&"\\0061\\+000062"', `u&"!0061!!" UESCAPE '!'`, 'É$1', 'e'];

it.each([1, 2, 3])('sees all that the parser sees in generated statements, seed %i', (seed) => {
  const random = seeded(seed);
  let count = 0;
  const name = (): string => {
    if (random.chance(0.55)) return random.chance(0.3) ? random.pick(['x', 'y']) : `n${count++}`;
    if (random.chance(0.15)) return random.pick(ODD);
    return random.chance(0.6) ? random.pick(TELLING) : random.pick(keywords).word;
  };
  const { failures, valid } = compare(
    Array.from({ length: 3000 }, () => generate('script', name, random)),
  );

  expect(failures).toEqual([]);
  expect(valid).toBeGreaterThan(1000);
});

it('takes nothing for a table, a write or a lock that the parser does not', () => {
  const random = seeded(4);
  const name = (): string => random.pick(['x', 'y', 'z', '"update"', '"from"']);
  for (let round = 0; round < 2000; round++) {
    const sql = generate(random.pick(['query', 'change']), name, random);
    const theirs = parsed(sql);
    if (!theirs) continue;
    const { tables, write, locks, calls } = describeStatement(sql);
    expect({
      sql,
      tables: new Set(tables.map(labelOf)),
      unknown: new Set(calls.filter((call) => !call.isBuiltIn).map(labelOf)),
      changes: write !== undefined,
      locks,
    }).toEqual({
      sql,
      tables: new Set([...theirs.read, ...theirs.written]),
      unknown: theirs.calls,
      changes: theirs.changes,
      locks: theirs.locks,
    });
  }
});
