import { execFile } from 'node:child_process';
import { join } from 'node:path';
import { promisify } from 'node:util';
import { expect, it } from '@jest/globals';
import { splitStatements, tokenize } from '../../src/sql/lexer';
import { Shapes } from '../../src/sql/shapes';
import { describeStatement, splitScript } from '../../src/sql/statement';
import { seeded, type Random } from '../support/random';

const ROOT = join(__dirname, '../..');

/** Runs a program that has `describeStatement` and `splitScript`, and gives what it prints. */
async function inHeapOf(megabytes: number, program: string): Promise<unknown> {
  const { stdout } = await promisify(execFile)(
    process.execPath,
    [
      `--max-old-space-size=${megabytes}`,
      '--expose-gc',
      '--require=./.ci/register.js',
      `--eval=const { describeStatement, splitScript } = require('./src/sql/statement');${program}`,
    ],
    { cwd: ROOT },
  );
  return JSON.parse(stdout);
}

it('reads 10 MB in a heap of 128 MB, whether or not its rows are alike', async () => {
  const program = `console.log(JSON.stringify([
    'INSERT INTO t VALUES ' + "(123456,'a','hello'),".repeat(500000) + '(0)',
    'INSERT INTO t SELECT ' + 'f(a)+1,'.repeat(1400000) + '0',
    'BEGIN INSERT INTO t VALUES ' + '(1,2),'.repeat(1700000) + '(0)',
  ].map((sql) => describeStatement(sql)).map((one) => one.write ?? one.control.action)))`;

  expect(await inHeapOf(128, program)).toEqual(['INSERT', 'INSERT', 'unsupported']);
});

it('keeps no big text alive through the cache of its statements, or through a name', async () => {
  const program = `(async () => {
    const heap = async () => {
      await new Promise(setImmediate);
      gc();
      return process.memoryUsage().heapUsed;
    };
    const before = await heap();
    for (let n = 0; n < 20; n++) {
      const first = 'SELECT a_long_function_' + n + '() FROM "a rather long name ' + n + '";';
      const sql = first + "SELECT '" + 'x'.repeat(5e6) + "'";
      describeStatement(sql);
      describeStatement(splitScript(sql)[0]);
    }
    console.log(((await heap()) - before) / 1e6);
  })()`;

  expect(await inHeapOf(256, program)).toBeLessThan(15);
});

const VALUES = ['1', '-2.5', '$3', 'NULL', 'true', "'a'", "'it''s'", "'),(;'", "E'\\'),'", "'\\'"];

/** Each looks like a value up to some point, and holds a call or ends a statement after it. */
const SURPRISES = [
  'found()',
  "'a' || found('b')",
  "'\\', found('\\')",
  "E'a'\n'\\'', found(1)",
  '--1,\nfound(1)',
  "/*'*/found(1)/*'*/",
  "$$'$$, found($$'$$)",
  'null_or(found(1))',
  '(SELECT found(1))',
];

function rowsOf({ pick }: Random, count: number): string[] {
  return Array.from({ length: count }, () => `(${pick(VALUES)}, ${pick(VALUES)}, now())`);
}

it('passes over pieces that differ only in their values, once it has read enough of them', () => {
  const rows = rowsOf(seeded(1), 6000).map((row) => `${row},`);
  const shapes = new Shapes<true>(rows.join(''), { repeats: 1 });
  let start = 0;
  const matched = rows.map(({ length }) => {
    const isLike = shapes.match(start) && shapes.end === start + length;
    if (!isLike) shapes.learn(start, start + length, true);
    start += length;
    return isLike;
  });

  expect(matched.slice(4000).every(Boolean)).toBe(true);
});

it.each(SURPRISES)('finds %j among thousands of like rows, or of like statements', (surprise) => {
  const random = seeded(2);
  const rows = [...rowsOf(random, 4000), `(1, ${surprise}, now())`, ...rowsOf(random, 100)];
  const insert = `WITH v AS (VALUES ${rows.join(', ')}), w AS (DELETE FROM t) SELECT 1; TABLE u`;
  const script = rows.map((row) => `INSERT INTO t VALUES ${row};`).join('\n');

  for (const sql of [insert, script]) {
    const starts = splitStatements(tokenize(sql)).map(([first]) => first?.start);
    expect(describeStatement(sql).calls.map(({ name }) => name)).toContain('found');
    expect(splitScript(sql)).toEqual(starts.map((start, at) => sql.slice(start, starts[at + 1])));
  }
  expect(describeStatement(insert).tables.map(({ name }) => name)).toEqual(['t', 'u']);
});

it('tells the one session setting among thousands of local ones', () => {
  const setting = (local: boolean): string => `SELECT set_config('a.b', 'c', ${local});`;

  expect(describeStatement(setting(true).repeat(3000) + setting(false)).marksSession).toBe(true);
});

it('cuts a script of thousands of like transactions into its parts', () => {
  const texts = Array.from({ length: 3000 }, (_, n) => [
    'BEGIN; ',
    `UPDATE t SET a = ${n}; DELETE FROM u WHERE b = '${n}'; `,
    'COMMIT; ',
  ]).flat();
  const { parts = [], tables } = describeStatement(texts.join(''));

  expect(parts.map(({ text }) => text)).toEqual(texts);
  expect(parts.slice(-3).map(({ statement }) => statement)).toEqual(
    texts.slice(-3).map((text) => describeStatement(text)),
  );
  expect(tables).toHaveLength(2);
});
