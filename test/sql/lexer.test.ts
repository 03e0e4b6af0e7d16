import { expect, it } from '@jest/globals';
import { Client } from 'pg';
import { splitStatements, tokenize } from '../../src/sql/lexer';
import { describeStatement } from '../../src/sql/statement';
import { useDatabases } from '../support/databases';
import { seeded, type Random } from '../support/random';

const databases = useDatabases(['lexer']);

const NOISE = [
  "'",
  '"',
  ';',
  '\\',
  '--',
  '/*',
  '*/',
  '$$',
  '$a$',
  '\n',
  '\r',
  ' ',
  'é',
  '(',
  ')',
  'DELETE FROM t',
  'FOR UPDATE',
];

/** Valid SQL whose comments, strings and names hold whatever could mislead a lexer. */
function generate({ below, pick, chance }: Random): string {
  const noise = () => Array.from({ length: below(6) }, () => pick(NOISE)).join('');
  const doubled = (text: string, quote: string) => text.replaceAll(quote, quote + quote);
  const escaped = () =>
    noise().replace(/['\\]/g, (char) => (char === "'" && chance(0.5) ? "''" : `\\${char}`));
  const block = (depth: number): string =>
    `/* ${noise().replace(/[*/]/g, '')}${depth > 0 ? block(depth - 1) : ''} */`;
  const gap = () =>
    pick([
      () => ' ',
      () => '\n',
      () => block(below(3)),
      () => ` --${noise().replace(/[\n\r]/g, '')}${pick(['\n', '\r'])}`,
    ])();
  const text = () =>
    pick([
      () => `'${doubled(noise(), "'")}'`,
      () => `E'${escaped()}'`,
      () => `e'${escaped()}'\n'${escaped()}'`,
      () => `$tag$${noise()} $tag$`,
      () => `$$ ${noise().replaceAll('$', '')}$$`,
    ])();
  const name = () =>
    pick([() => `"x${doubled(noise().slice(0, 20), '"')}"`, () => 'a$$b', () => 'delete'])();
  const select = () => ['SELECT', text(), 'AS', name()];
  const change = () =>
    pick([
      ['DELETE', 'FROM', 't'],
      ['update', 't', 'SET', 'a', '=', text()],
      ['Insert', 'INTO', 't', 'VALUES', '(', text(), ')'],
    ]);
  const statement = () =>
    pick([
      select,
      select,
      () => ['WITH', name(), 'AS', '(', ...select(), ')', ...select()],
      () => ['(', ...select(), ')', 'UNION', ...select()],
      () => ['EXPLAIN', ...change()],
      () =>
        pick([
          change,
          () => ['WITH', 'w', 'AS', '(', ...change(), ')', ...select()],
          () => ['WITH', 'w', 'AS', '(', ...select(), ')', ...change()],
        ])(),
      () => [...select(), 'FROM', 't', ...(chance(0.3) ? ['FOR', 'UPDATE'] : [])],
    ])();
  const statements = Array.from({ length: 1 + below(3) }, () =>
    statement()
      .map((word) => word + gap())
      .join(''),
  );
  return gap() + statements.join(';') + pick(['', ';', ';;']);
}

it('agrees with the server on where statements end, and on which write or lock', async () => {
  const client = new Client(databases.url('lexer'));
  await client.connect();
  await client.query('CREATE TABLE t (a text)');
  await client.query('SET default_transaction_read_only = on');
  const random = seeded(7);
  const seen = new Set<unknown>();

  for (let round = 0; round < 3000; round++) {
    const sql = generate(random);
    const { write, locks } = describeStatement(sql);
    const ours = write || locks ? '25006' : splitStatements(tokenize(sql)).length;
    const theirs = await client.query(sql).then(
      (result) => [result].flat().length,
      (error) => error.code,
    );
    seen.add(theirs);
    expect({ sql, answer: ours }).toEqual({ sql, answer: theirs });
  }

  await client.end();
  expect(seen).toEqual(new Set([1, 2, 3, '25006']));
});

it('never throws, whatever it is given', () => {
  const { pick, below } = seeded(11);
  const pieces = [
    ...NOISE,
    ...'with as select from into update begin atomic end case commit to set , . [ ] E $1'.split(
      ' ',
    ),
  ];

  for (let round = 0; round < 20_000; round++) {
    const sql = Array.from({ length: below(25) }, () => pick(pieces)).join(pick(['', ' ']));
    expect(describeStatement(sql).tables.length).toBeLessThanOrEqual(sql.length);
  }
});

// In quadratic time, none of these would end within the test's limit.
it.each([
  '(',
  '/*',
  '$a',
  "E''\n",
  "'' ",
  'a.',
  ';',
  'f(',
  'WITH a AS (',
  'a, ',
  '$1$',
  'BEGIN;',
  '--\n',
])('reads %j, 200,000 times over', (piece) => {
  expect(describeStatement(`DELETE FROM t; SELECT ${piece.repeat(200_000)}`).write).toBe('DELETE');
});
