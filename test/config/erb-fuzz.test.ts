import { expect, it } from '@jest/globals';
import {
  DatabaseConfigurations,
  type Environments,
} from '../../src/config/database-configurations';
import { readDocument } from '../../src/config/document';
import { ConfigurationError } from '../../src/errors';
import { seeded } from '../support/random';

const ROUNDS = Number(process.env.FUZZ_ROUNDS ?? 1000);
const vars = { A: 'hunter2', N: '7' };

const RUBY =
  String.raw`ENV["A"] ENV['N'] ENV.fetch( ENV[ "A" 'x' " ' #{ } { ( ) [ ] , . &. :: ? : :a
  ! == < || && + - * / = ||= << x x X 1 0.5 99999 nil if unless elsif else end then case when do def
  raise not or .to_i .to_f .to_s .to_json .max .empty? .split( .join( .gsub( Integer( %w[ # \ ; |`
    .split(/\s+/)
    .concat('\n');
const YAML = [
  '\n',
  '\n  ',
  '\n  host: ',
  '\n  password: ',
  '\ntest:',
  '\n  <<: ',
  '<%%',
  '%>',
].concat('&a *a " \' [ ] { } # - ${A} ${ <%end%> <%else%>'.split(' '));

/** The message of a refusal. Any other error fails the test. */
function outcomeOf(text: string): string {
  try {
    const document = readDocument(text, 'database.yml', vars, 'live');
    if (!(document instanceof Map)) return 'no map';
    const environments = Object.fromEntries(document) as Environments;
    return new DatabaseConfigurations(environments, { env: 'live', vars }).env;
  } catch (error) {
    if (error instanceof ConfigurationError) return error.message;
    throw new Error(`Crashed on ${JSON.stringify(text.slice(0, 500))}`, { cause: error });
  }
}

it('loads or refuses whatever it is given, and shows no value', () => {
  const { pick, below, chance } = seeded(11);
  const code = (): string =>
    Array.from({ length: 1 + below(pick([2, 9])) }, () => pick(RUBY)).join(pick(['', ' ']));
  const piece = (): string =>
    chance(0.5) ? pick(YAML) : `<%${pick(['=', '=', '', '-', '#'])} ${code()} ${pick(['', '-'])}%>`;
  const outcomes = Array.from({ length: ROUNDS }, () =>
    outcomeOf(`live:\n  password: ${Array.from({ length: below(6) }, piece).join('')}`),
  );

  expect(outcomes).toContain('live');
  expect(outcomes.filter((outcome) => outcome.includes('unter2'))).toEqual([]);
});

// In quadratic time, or by unbounded recursion, none of these would end well.
it.each([
  '(',
  '[',
  '!',
  '"#{',
  '1+',
  'x=',
  'if 1 then ',
  'a ? ',
  'f "',
  '.to_s',
  '`',
  '%w[',
  '\n ',
])('refuses %j, over and over in a tag', (piece) => {
  for (const count of [100, 600, 20_000]) {
    const outcome = outcomeOf(`live:\n  host: <%= ${piece.repeat(count)} ) %>`);
    expect(outcome).toMatch(/database\.yml, line \d+: /);
  }
});

it.each([
  ['nested too deeply', '<% if true %>'.repeat(10_000)],
  ['too much ERB', '<%=1%>'.repeat(60_000)],
  ['too large', '<%= "a" * 99999999999 %>'],
  ['too large', '<%= ("a" * 9999).gsub("a", "a" * 9999) %>'],
  ['too large', '<%= ("a" * 9999).split("").join("a" * 9999) %>'],
  ['too large', `<% x = "a" %>${'<% x += x %>'.repeat(100)}<%= x %>`],
  ['too large', `<% x = 2 %>${'<% x *= x %>'.repeat(100)}<%= x %>`],
  ['works out too much', `<% x = "a" * 40000 %>${'<% y = x + x %>'.repeat(1000)}<%= y %>`],
  [
    'works out too much',
    `<%= ${'case '.repeat(25)}1${' when 2 then 2 when 3 then 3 end'.repeat(25)} %>`,
  ],
])('says %s: %#', (message, erb) => {
  expect(outcomeOf(`live:\n  host: ${erb}`)).toContain(message);
});
