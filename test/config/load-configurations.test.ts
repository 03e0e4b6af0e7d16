import { mkdirSync, readFileSync } from 'node:fs';
import { join } from 'node:path';
import { describe, expect, it } from '@jest/globals';
import type { DatabaseConfig } from '../../src/config/database-config';
import { loadConfigurations } from '../../src/config/load-configurations';
import type { Vars } from '../../src/config/vars';
import { printed, refusal, useScratch } from './samples';

const { folder, write } = useScratch();

function load(contents: string | Buffer, vars: Vars = {}, env = 'live'): DatabaseConfig[] {
  const file = write('database.yml', contents);
  return loadConfigurations({ file, env, vars }).configsFor({ includeHidden: true });
}

/** The password of `live`, written on line 2. */
function passwordOf(written: string, vars: Vars = {}): unknown {
  return load(`live:\n  password: ${written}\n`, vars)[0]?.password;
}

describe('YAML', () => {
  const sample = `# Our databases
base: &base
  host: db
  pool: 3
tuned: &tuned
  <<: *base
  pool: 4
live:
  main:
    <<: [*tuned, *base]
    database: café
  7: &seven
    <<: *base
    host: first
    replica: no
    replica: yes
  copy: *seven
`;
  const expected = [
    { name: 'main', host: 'db', maxConnections: 4, database: 'café', replica: false },
    { name: '7', host: 'first', maxConnections: 3, replica: true },
    { name: 'copy', host: 'first' },
  ];

  it.each<[string, string | Buffer]>([
    ['UTF-8', sample],
    ['a byte order mark', `\uFEFF${sample}`],
    ['CRLF', sample.replaceAll('\n', '\r\n')],
    ['CR', sample.replaceAll('\n', '\r')],
    ['trailing spaces', sample.replaceAll('\n', '  \n')],
    ['UTF-16 LE', Buffer.from(`\uFEFF${sample}`, 'utf16le')],
    ['UTF-16 BE', Buffer.from(`\uFEFF${sample}`, 'utf16le').swap16()],
    ['UTF-16 with no mark', Buffer.from(sample, 'utf16le')],
  ])('follows anchors and merges in a file with %s', (_, contents) => {
    expect(load(contents)).toMatchObject(expected);
  });

  it.each<[string, string | Buffer]>([
    ['line 11: a value is not valid UTF-8', Buffer.from(sample, 'latin1')],
    ['line 3: a no-break', sample.replace('  host', '\u00A0\u00A0host')],
    ['line 2: a tab', 'live:\n\thost: db\n'],
    ['line 2: an alias has no anchor', 'live:\n  <<: *absent\n'],
    ['line 2: a value is in typographic quotes', 'live:\n  host: “db”\n'],
    ['must be a map of environments', '- live\n'],
    ['not a text file', Buffer.from([0x50, 0x4b, 3, 4, 0, 0])],
    ['line 2: a second YAML document', 'live: {}\n---\nlive: {}\n'],
    ['line 1: values are nested too deeply', `live: ${'['.repeat(1_000_000)}`],
    ['over 5 MB', `# ${'x'.repeat(5_000_000)}`],
    ['nested too deeply', `live: ${'['.repeat(100)}${']'.repeat(100)}`],
  ])('says: %s', (message, contents) => {
    expect(refusal(() => load(contents)).message).toContain(message);
  });

  it.each(['0123', '1e3', '0x1F', '1.50', 'no', 'true', '12345678901234567890123', '2024-01-01'])(
    'keeps the password %s as written',
    (password) => expect(passwordOf(password)).toBe(password),
  );

  it.each([
    '"hunter2',
    'a: hunter2',
    '*hunter2',
    '!hunter2',
    '@hunter2',
    '"\\hunter2"',
    '|hunter2',
    '<%hunter2',
    '${hunter2',
    '<%= "hunter2".crypt %>',
    '<%= "hunter2" + 1 %>',
  ])('refuses the password %s with its line, and without printing it', (written) => {
    const error = refusal(() => passwordOf(written));
    expect(error.message).toMatch(/database\.yml, line [23]/);
    expect(printed(error)).not.toContain('unter2');
  });

  it.each([
    ['{ <<: *a, host: own }', 'own'],
    ['{ host: own, <<: *a }', 'a'],
    ['{ <<: *a, <<: *b }', 'b'],
    ['{ <<: [*a, *b] }', 'a'],
    ['{ <<: *a, :host: own }', 'own'],
  ])('merges %s as Rails does', (entry, host) => {
    expect(load(`a: &a { host: a }\nb: &b { host: b }\nlive: ${entry}`)).toMatchObject([{ host }]);
  });

  it('refuses an alias bomb, even in another environment', () => {
    const levels = Array.from(
      { length: 12 },
      (_, i) => `a${i + 1}: &a${i + 1} [${`*a${i},`.repeat(9)}]`,
    );
    expect(() => load(`a0: &a0 x\n${levels.join('\n')}\nlive: { host: db }`)).toThrow(
      'aliases expand',
    );
  });

  it('lets a thousand shards share one anchor', () => {
    const shards = Array.from(
      { length: 1000 },
      (_, i) => `  s${i}: { <<: *base, database: d${i} }`,
    );
    expect(load(`base: &base { host: db }\nlive:\n${shards.join('\n')}`)).toHaveLength(1000);
  });

  it('takes __proto__ as a key like any other', () => {
    const [config] = load('live:\n  database: a\n  __proto__: { replica: true }\n');
    expect(config?.replica).toBe(false);
    expect(Object.keys(config?.extra ?? {})).toEqual(['__proto__']);
  });
});

describe('files', () => {
  it('reads JSON, and refuses what is not', () => {
    const read = (text: string): DatabaseConfig =>
      loadConfigurations({ file: write('a.json', text), env: 'live', vars: { P: '"\\' } }).resolve(
        'primary',
      );
    const text = JSON.stringify({ live: { port: 1, password: '${P}${Q:-\\}' } }, null, '\t');

    expect(read(text)).toMatchObject({ port: 1, password: '"\\\\' });
    expect(() => read(text.replace('"port"', '// why\n"port"'))).toThrow(
      'line 3: this is not valid JSON',
    );
    expect(() => read('')).toThrow('is empty');
  });

  it('refuses a named file that is missing, even with DATABASE_URL', () => {
    const vars = { DATABASE_URL: 'postgres:///a' };
    expect(() => loadConfigurations({ file: join(folder, 'none.yml'), vars })).toThrow(
      'does not exist',
    );
  });

  it('uses config/database.yml, else DATABASE_URL alone, else says so', () => {
    const before = process.cwd();
    const database = (vars: Vars): unknown =>
      loadConfigurations({ vars }).resolve('primary').database;
    process.chdir(folder);
    try {
      expect(() => database({})).toThrow('DATABASE_URL is not set');
      expect(database({ DATABASE_URL: 'postgres:///a' })).toBe('a');
      expect(() =>
        loadConfigurations({ vars: { DATABASE_URL: 'postgres:///a' } }).resolve('shard_one'),
      ).toThrow(/There is no config\/database.yml in .*no database "shard_one"/);
      mkdirSync('config');
      write('config/database.yml', 'development: { database: b }');
      expect(database({})).toBe('b');
    } finally {
      process.chdir(before);
    }
  });
});

describe('variables', () => {
  const forms = ['${P}', '"${P}"', "'${P}'", '${Q:-${P}}', '<%= ENV["P"] %>', '"<%= ENV["P"] %>"'];

  it.each([
    'a #b',
    'a: b',
    `"it's"`,
    'a\n  replica: true',
    '007',
    ' a ',
    'null',
    '*a',
    '${P}',
    '<%= 1 %>',
    '$&\\',
    '\uFDD00\uFDD0',
  ])('hand over %j as it is', (P) =>
    expect(forms.map((form) => passwordOf(form, { P }))).toEqual(forms.map(() => P)),
  );

  it.each([
    ['${UNSET:-b}', 'b'],
    ['${EMPTY:-b}', 'b'],
    ['${A:-${UNSET}}', 'a'],
    ['${UNSET:-}', undefined],
    ['${EMPTY}', undefined],
    ['x${A}y${A}', 'xaya'],
    ['$${A}', '${A}'],
    ['pa$$word$A}', 'pa$$word$A}'],
    ['<%%= 1 %>', '<%= 1 %>'],
    ['<%= ENV["UNSET"] %>', undefined],
    ['<%= ENV["constructor"] %>', undefined],
    ["<%= ENV['UNSET'] || ENV['A'] || 'b' %>", 'a'],
    ['<%= ENV["EMPTY"] || "b" %>', undefined],
    ['<%= ENV["EMPTY"].presence || "b" %>', 'b'],
    ['<%= ENV.fetch("UNSET", 10_000) %>', '10000'],
    ['<%= ENV.fetch("UNSET") { ENV.fetch("UNSET", "5x").to_i } -%>', '5'],
    ['<%= ENV.fetch("A") { Secrets.read } %>', 'a'],
    ['<%= ENV.fetch("UNSET") { nil } %>', undefined],
    ['<%= ENV["A"] == "a" && !ENV.key?("UNSET") ? "y" : "n" %>', 'y'],
    ['<% if ENV["A"].blank? %> y <% else %> n <% end %>', 'n'],
    ['a<%# note %>b # <%= Secrets.read %> ${UNSET}', 'ab'],
  ])('read %s', (written, expected) => {
    expect(passwordOf(written, { A: 'a', EMPTY: '' })).toBe(expected);
  });

  it('may stand unquoted in a flow map, or for a whole entry', () => {
    const vars = { U: 'postgres:///a', N: '7' };
    expect(load('live:\n  one: { url: ${U}, pool: ${N:-1} }\n  replica: ${U}', vars)).toMatchObject(
      [
        { database: 'a', maxConnections: 7 },
        { name: 'replica', database: 'a' },
      ],
    );
  });

  it.each([
    ['${SECRET}', 'the variable SECRET is not set'],
    ['<%= ENV.fetch("SECRET") %>', 'the variable SECRET is not set'],
    ['<%= Rails.application.credentials.db %>', 'Rails.application is not supported'],
    ['<%= `id` %>', 'this Ruby syntax is not supported'],
    ['<%= "a#{App.name}" %>', 'App.name is not supported'],
    [`<%= ${'('.repeat(3000)} %>`, 'the expression is too long'],
    ['<% if App.test? %>a<% else %>b<% end %>', 'App.test? is not supported'],
  ])('refuse %#, only in the environment that needs it', (written, message) => {
    const text = `test:\n  database: a\nlive:\n  one:\n    password: ${written}\n`;
    const error = refusal(() => load(text));

    expect(error.path).toBe('live.one.password');
    expect(error.message).toContain(`line 5: ${message}`);
    expect(load(text, {}, 'test')).toMatchObject([{ database: 'a' }]);
  });
});

describe('ERB blocks', () => {
  const branches = `live:
  <% if ENV["A"] %>
  host: a
  <% elsif ENV["B"] %>
  host: b
    <% unless ENV["B"] == "1" %>
  port: 2
    <% end %>
  <% else %>
  database: c
  <% end # of hosts %>
  username: \${USER_NAME}
`;

  it.each<[Vars, Partial<DatabaseConfig>]>([
    [{ A: '' }, { host: 'a', port: undefined, database: undefined }],
    [{ B: '1' }, { host: 'b', port: undefined, database: undefined }],
    [{ B: '2' }, { host: 'b', port: 2, database: undefined }],
    [{}, { host: undefined, port: undefined, database: 'c' }],
  ])('take one branch for %j', (vars, expected) => {
    expect(load(branches, { ...vars, USER_NAME: 'ann' })).toMatchObject([expected]);
  });

  it("leave errors the file's own line numbers", () => {
    expect(() => load(branches)).toThrow('line 12: the variable USER_NAME');
  });

  it.each([
    '<% if Docker.up? %>\n  host: a\n<% else %>\n  host: b\n<% end %>',
    '  <% HOSTS.each do |host| %>\n  <%= host %>: 1\n  <% end %>',
    '  <% if Docker.up? %>host: a<% end %>',
    '  <% App.check! %>',
  ])('that cannot be read refuse only those who merge them: %j', (block) => {
    const text = `base: &base\n  pool: 2\n${block}\nlive:\n  <<: *base\ntest:\n  database: a\n`;
    expect(() => load(text)).toThrow(/^live: .*line 3: .* not supported/);
    expect(load(text, {}, 'test')).toMatchObject([{ database: 'a' }]);
  });

  it.each([
    ['line 1: Docker.up? is', '<% if Docker.up? %>\n<%= name %>: { host: a }\n<% end %>\nlive: {}'],
    ['line 1: Dotenv.load is not', '<% Dotenv.load %>\nlive: {}'],
    ['line 1: Docker.up? is not', 'test: <% if Docker.up? %>\nlive: { host: a }\n<% end %>'],
    ['line 2: this ERB block has no', 'live:\n<% if true %>\n  host: a'],
    ['line 2: this ERB tag ends a block', 'live:\n<% end %>'],
  ])('refuse the whole file: %s', (message, text) => {
    expect(refusal(() => load(text)).message).toContain(message);
  });

  it('pass over an assignment until its name is used', () => {
    const text = '<% name = App.name %>\ntest: { host: a }\nlive:\n  host: <%= name %>';
    expect(load(text, {}, 'test')).toMatchObject([{ host: 'a' }]);
    expect(() => load(text)).toThrow('line 1: App.name is not supported');
  });
});

describe('the manual', () => {
  const page = readFileSync(join(__dirname, '../../docs/configuration.md'), 'utf8');
  const blocks = [...page.matchAll(/^```yaml\n(.*?)^```/gms)].map(([, block]) => block ?? '');
  const vars = {
    DATABASE_URL: 'postgres://db/app',
    REPLICA_URL: 'postgres://copy/app',
    DB_PASSWORD: 'x',
  };

  it.each(blocks)('has a sample that loads, with no unknown key: %#', (block) => {
    const envs = [...block.matchAll(/^(development|production):/gm)].map(([, env]) => env);
    const configs = envs.flatMap((env) => load(block, vars, env));

    expect(configs).not.toEqual([]);
    expect(configs.flatMap((config) => Object.keys(config.extra))).toEqual([]);
  });
});
