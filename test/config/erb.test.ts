import { describe, expect, it, jest } from '@jest/globals';
import type { DatabaseConfig } from '../../src/config/database-config';
import { loadConfigurations } from '../../src/config/load-configurations';
import type { Vars } from '../../src/config/vars';
import { printed, refusal, useScratch } from './samples';

const { write } = useScratch();
const SECRET = `hunter2 #"'\\\n  replica: true`;
const VARS = { A: 'a', N: '7', EMPTY: '', URL: 'postgres://db/shop?pool=2', SECRET };

function load(text: string, vars: Vars = VARS, env = 'live'): DatabaseConfig[] {
  const file = write('database.yml', text);
  return loadConfigurations({ file, env, vars }).configsFor({ includeHidden: true });
}

function passwordOf(written: string): unknown {
  return load(`live:\n  password: ${written}\n  host: db\n`)[0]?.password;
}

describe('an expression', () => {
  it.each([
    ['"x_#{ENV["A"]}_#{"#{1 + 1}"}"', 'x_a_2'],
    [`'#{1}' + "\\#{2}#"`, '#{1}#{2}#'],
    ['"_#{ENV["A"]}" if ENV["A"]', '_a'],
    ['"x" if ENV["UNSET"]', undefined],
    ['"x" unless ENV["EMPTY"].empty?', undefined],
    ['ENV.fetch("N"){ 5 }.to_i * 4 + 2', '30'],
    ['(1 + 2) * 3 - 7 / 2 + -7 / 2', '2'],
    ['(ENV["N"].to_f * 1.5).to_i', '10'],
    ['1.0 * 2', '2.0'],
    ['12345678901234567890 + 1', '12345678901234567891'],
    ['ENV["N"] * 2', '77'],
    ['[Integer(ENV.fetch("UNSET", 5)), ENV["N"].to_i].max', '7'],
    ['ENV["N"].to_i >= 7 && ENV.has_key?("A") ? "y" : "n"', 'y'],
    ['ENV["UNSET"]&.to_i || 3', '3'],
    ['(ENV["UNSET"] or not true)', 'false'],
    ['ENV.fetch "UNSET", "b"', 'b'],
    ['ENV.fetch("UNSET") do\n 5 # five\n end', '5'],
    ['ENV["UNSET"] ||\n ENV["A"]\n .upcase', 'A'],
    ['ENV["URL"].gsub("?", "_$&?").split("/").last', 'shop_$&?pool=2'],
    ['%w[1 a].include?(ENV["A"].strip.downcase)', 'true'],
    ['["x", ENV["UNSET"], ENV["A"]].compact.join("_")', 'x_a'],
    ['if ENV["UNSET"] then 1 elsif ENV["A"] then 2 else 3 end', '2'],
    ['case ENV["A"]\n when nil, "b" then 1\n when "a"\n 2\n end', '2'],
    ['Sidekiq.server? ? Sidekiq[:concurrency] : 5', '5'],
    ['"#{Rails.env}_#{Rails.env.live?}_#{Rails.env.test?}"', 'live_true_false'],
    ['ENV["A"] || Rails.application.credentials.dig(:db, key: :password)', 'a'],
    ['ENV.fetch("A") { `id`.split(/ /).map { |word| word[1..] }.first }', 'a'],
    ['ENV["UNSET"].to_json', undefined],
    ['ENV["EMPTY"].to_json', undefined],
    ['ENV.fetch("UNSET", "\'\'")', undefined],
    ['(ENV["SECRET"] || "").to_json', SECRET],
    ['ENV["SECRET"].inspect if ENV["A"]', SECRET],
    [`"'#{ENV["SECRET"]}'"`, SECRET],
  ])('%j gives what it does in Rails', (code, expected) => {
    expect(passwordOf(`<%= ${code} %>`)).toBe(expected);
  });

  it.each([
    ['ENV["UNSET"] + "x"', '+ is not supported between nil and text'],
    ['ENV["SECRET"] + 1', '+ is not supported between text and a number'],
    ['ENV["UNSET"].empty?', '.empty? is not supported on nil'],
    ['Integer(ENV["SECRET"])', 'Integer() was not given a whole number'],
    ['ENV.fetch("X_#{ENV["SECRET"]}")', 'a variable is not set'],
    ['ENV["UNSET"] || raise("hunter2")', 'the file raises an error here'],
    ['1 / 0', 'a number is divided by zero'],
    ['1 == 1 == true', 'this Ruby syntax is not supported'],
    ['1\u00A0+ 1', 'a no-break or other special space'],
    ['010', 'this Ruby syntax is not supported'],
    ['"\\u00e9"', 'this Ruby syntax is not supported'],
    ['"a".constructor', '.constructor is not supported on text'],
  ])('%j is refused with its line, and no value', (code, message) => {
    const error = refusal(() => passwordOf(`<%= ${code} %>`));
    expect(error.message).toContain(`line 2: ${message}`);
    expect(printed(error)).not.toContain('unter2');
  });
});

describe('a tag', () => {
  it('may print a whole setting, or nothing', () => {
    const text = `live:
  <%= "password: #{ENV["SECRET"]}" if ENV["SECRET"] %>
  <%= "port: #{ENV["UNSET"]}" if ENV["UNSET"] %>
  migrations_paths: <%= ["db/a", ENV["A"]] %>`;
    expect(load(text)).toMatchObject([
      { password: SECRET, replica: false, port: undefined, migrationsPaths: ['db/a', 'a'] },
    ]);
  });

  it('never reads a variable as YAML', () => {
    const [config] = load('live:\n  password:\n    <%= ENV["P"] %>', { P: 'replica: true' });
    expect(config).toMatchObject({ password: 'replica: true', replica: false });
  });

  it('may trim its line', () => {
    const text = `<%# one\ntwo -%>
live:
  <%- if ENV["A"] -%>
  host: <%= ENV["A"] -%>
.example
  <%- end -%>
  database: <%= "shop" -%>
  port: 1`;
    expect(load(text)).toMatchObject([{ host: 'a.example', database: 'shop', port: 1 }]);
  });

  it.each([
    [{ KIND: 'b' }, 'first'],
    [{ KIND: 'c' }, 'second'],
    [{}, 'third'],
  ])('may hold several statements, and open a case: %j', (vars, host) => {
    const text = `<% kind = ENV["KIND"]
case kind
when "a", "b" %>
live: { host: first }
<% when "c" then name = "second" %>
live: { host: <%= name %> }
<% else; name ||= "third" %>
<%= Rails.env %>: { host: <%= name %> }
<% end %>`;
    expect(load(text, vars)).toMatchObject([{ host }]);
  });
});

describe('Ruby that cannot be read', () => {
  const environments = 'test:\n  pool: <%= size %>\nlive:\n  host: <%= name %>\n';

  it.each([
    ['<%\nsize = 3\nname = [\n"/a",\n].detect { |path| File.exist?(path) }\n%>', 3],
    ['<% require "uri"\nsize = 3\nname = URI.parse(ENV["URL"]).host rescue nil %>', 3],
    ['<% size = 3; name = "a"\nif Docker.up?\nname = "b"\nend %>', 2],
    ['<% size = 3; name = "a" %>\n<% if Docker.up? %><% name = "b" %><% end %>', 2],
    ['<% def find(a)\nif a then a end\nend\nsize = 3\nname = find(1) %>', 5],
    ['<% size = 3\nname = ENV.fetch("UNSET") %>', 2],
  ])('spoils only the names that it sets: %j', (prelude, line) => {
    const text = `${prelude}\n${environments}`;
    expect(load(text, VARS, 'test')).toMatchObject([{ maxConnections: 3 }]);
    expect(() => load(text)).toThrow(`line ${line}: `);
  });

  it.each([
    '<% if Docker.up? %>\nlive: &live\n  host: a\n<% end %>',
    'live:\n  host: a\n  <%= File.read("more.yml") %>',
    'live:\n<% 2.times do |n| %>\n  shard_<%= n %>: { host: a }\n<% end %>',
    '<% name = "a" %>\nother:\n  <% name << "b" %>\nlive:\n  host: <%= name %>',
  ])('spoils only the environments that it writes: %j', (part) => {
    const text = `${part}\ntest:\n  host: b\n`;
    expect(load(text, VARS, 'test')).toMatchObject([{ host: 'b' }]);
    expect(() => load(text)).toThrow(/line \d: .* not supported/);
  });

  it('is not needed for a key that only Rails reads', () => {
    expect(load('live:\n  host: a\n  timeout: <%= App.timeout %>')).toMatchObject([{ host: 'a' }]);
  });
});

it("reads Rails' own spellings, with no warning", () => {
  const warn = jest.spyOn(process, 'emitWarning');
  const text = `shared:
  adapter: postgis
  user: ann
live:
  encoding: unicode
  timeout: 5000
  reaping_frequency: 10
  advisory_locks: no
  database: first
  database: second
  prepared_statements: yes
  seeds: off
  variables: { lock_timeout: :default, statement_timeout: 5s }`;
  const [config] = load(text);

  expect(config).toMatchObject({ adapter: 'postgis', username: 'ann', database: 'second' });
  expect(config).toMatchObject({ preparedStatements: true, seeds: false });
  expect(config?.variables).toEqual({ statement_timeout: '5s' });
  expect(warn).not.toHaveBeenCalled();
  warn.mockRestore();
});
