import { describe, expect, it } from '@jest/globals';
import { DatabaseConfigurations } from '../../src/config/database-configurations';
import type { Environments } from '../../src/config/database-configurations';
import type { Vars } from '../../src/config/vars';
import { printed, refusal } from './samples';

function build(environments: Environments, vars: Vars = {}): DatabaseConfigurations {
  return new DatabaseConfigurations(environments, { env: 'live', vars });
}

function databases(configurations: DatabaseConfigurations, env?: string): string[] {
  return configurations
    .configsFor({ env, includeHidden: true })
    .map(({ name, database }) => `${name}=${database}`);
}

describe('tiers', () => {
  it.each<[Environments[string], string[]]>([
    [{ database: 'a' }, ['primary=a']],
    ['postgres:///a', ['primary=a']],
    [{ url: 'postgres:///a' }, ['primary=a']],
    [{ variables: { jit: false } }, ['primary=undefined']],
    [{ database: 'a', notes: { host: 'x' } }, ['primary=a']],
    [{ main: { database: 'a' }, replica: 'postgres:///b' }, ['main=a', 'replica=b']],
    [{ main: 'postgres:///a', replica: { database: 'b' } }, ['main=a', 'replica=b']],
    [undefined, []],
  ])('reads %j', (live, expected) => {
    expect(databases(build({ live }))).toEqual(expected);
  });

  it.each<[Environments[string], string]>([
    [{ adapter: 'postgresql', primary: { database: 'a' } }, 'live'],
    [{ pool: 5, one: { host: 'a' } }, 'live'],
    [{ one: { database: 'a' }, two: undefined }, 'live.two'],
    [{ one: { database: 'a' }, two: 'b' }, 'live.two'],
    ['nonsense', 'live'],
  ])('refuses %j', (live, path) => {
    expect(refusal(() => build({ live })).path).toBe(path);
  });

  it('puts shared settings under each entry, or under the entry of the same name', () => {
    const live = { one: { database: 'a' }, two: { database: 'b', pool: 2 } };
    const pools = (shared: Environments[string]): number[] =>
      build({ shared, live })
        .configsFor()
        .map((config) => config.maxConnections);

    expect(pools({ maxConnections: 7 })).toEqual([7, 2]);
    expect(pools({ one: { pool: 4 } })).toEqual([4, 2]);
  });

  it('takes an object in code as it is', () => {
    const { password } = build({ live: { password: '${A}<%= 1 %>' } }, { A: 'x' }).resolve(
      'primary',
    );
    expect(password).toBe('${A}<%= 1 %>');
  });
});

describe('the environment', () => {
  it.each<[string | undefined, Vars, string]>([
    ['a', { CONNECTS_TO_ENV: 'b', NODE_ENV: 'c' }, 'a'],
    [undefined, { CONNECTS_TO_ENV: 'b', NODE_ENV: 'c' }, 'b'],
    [undefined, { CONNECTS_TO_ENV: '', NODE_ENV: 'c' }, 'c'],
    [undefined, {}, 'development'],
  ])('is chosen from %j and %j', (env, vars, expected) => {
    expect(new DatabaseConfigurations({}, { env, vars }).env).toBe(expected);
  });

  it('is the only one that is checked, until another is asked for', () => {
    const configurations = build({ live: { database: 'a' }, other: { port: 'x' } });
    expect(databases(configurations)).toEqual(['primary=a']);
    expect(refusal(() => configurations.configsFor({ env: 'other' })).path).toBe('other.port');
  });
});

describe('URL variables', () => {
  const DATABASE_URL = 'postgres://db/from_url';
  const live = { primary: { database: 'a', pool: 3 }, zoo: { database: 'b' } };

  it("merge over the current environment's primary alone", () => {
    const configurations = build({ live, other: live }, { DATABASE_URL });

    expect(databases(configurations)).toEqual(['primary=from_url', 'zoo=b']);
    expect(configurations.resolve('primary')).toMatchObject({ host: 'db', maxConnections: 3 });
    expect(databases(configurations, 'other')).toEqual(['primary=a', 'zoo=b']);
  });

  it('go by name first', () => {
    const named = { PRIMARY_DATABASE_URL: 'postgres:///p', ZOO_DATABASE_URL: 'postgres:///z' };
    expect(databases(build({ live }, { DATABASE_URL, ...named }))).toEqual(['primary=p', 'zoo=z']);
  });

  it.each<[Environments[string], string]>([
    [{ url: 'postgres:///own' }, 'primary=own'],
    ['postgres:///own', 'primary=own'],
    [{ url: '' }, 'primary=from_url'],
    [{ url: null }, 'primary=from_url'],
    [{ primary: undefined }, 'primary=from_url'],
    [{ main: { database: 'a' } }, 'main=a'],
    [undefined, 'primary=from_url'],
  ])('meet %j', (entry, expected) => {
    expect(databases(build({ live: entry }, { DATABASE_URL }))).toEqual([expected]);
  });

  it('count as unset when empty, and are named when bad', () => {
    expect(databases(build({ live }, { DATABASE_URL: '' }))).toEqual(['primary=a', 'zoo=b']);
    expect(refusal(() => build({ live }, { DATABASE_URL: 'x' })).path).toBe(
      'live.primary.DATABASE_URL',
    );
  });
});

describe('finding a database', () => {
  const configurations = build({
    live: {
      primary: { database: 'a' },
      copy: { database: 'a', replica: true, database_tasks: true },
      legacy: { database: 'b', database_tasks: false },
      events: { adapter: 'clickhouse', ssl: true, sslmode: 'REQUIRED', port: 8123 },
      cache: 'sqlite3:tmp/cache.db',
    },
  });

  it('hides replicas and databases with no tasks, unless asked', () => {
    const names = configurations.configsFor().map(({ name }) => name);
    expect(names).toEqual(['primary', 'events', 'cache']);
    expect(configurations.configsFor({ name: 'copy' })).toEqual([]);
    const [copy] = configurations.configsFor({ name: 'copy', includeHidden: true });
    expect(configurations.resolve('copy')).toBe(copy);
  });

  it('lists the names for an unknown one', () => {
    expect(() => configurations.resolve('cpy')).toThrow(
      'no database "cpy". Its databases: primary, copy, legacy, events, cache.',
    );
    expect(() => build({ test: {} }).resolve('primary')).toThrow('Environments: test.');
  });

  it('loads another adapter, and refuses it on use', () => {
    expect(configurations.configsFor({ name: 'events' })).toMatchObject([{ port: 8123 }]);
    expect(() => configurations.resolve('events')).toThrow('events uses the adapter "clickhouse"');
    expect(() => configurations.resolve('cache')).toThrow('"sqlite3"');
    expect(() => configurations.resolve('mysql2://db/app')).toThrow('"mysql2"');
  });

  it('names an inline database after its address', () => {
    const byUrl = configurations.resolve('postgres://ann:hunter2@db1/app');
    const settings = { host: 'db1', database: 'app', username: 'ann', password: 'hunter2' };

    expect(byUrl.name).toBe('db1:5432/app');
    expect(configurations.resolve(settings).identity).toBe(byUrl.identity);
    expect(configurations.resolve('postgres://[::1]:1/a').name).toBe('[::1]:1/a');
  });

  it('prints no secret, of its own or of a mistyped URL', () => {
    const secretive = build({ live: { password: 'hunter2' } }, { TOKEN: 'hunter2' });
    const error = refusal(() => secretive.resolve('postgres:/ann:hunter2@db'));
    expect(printed([secretive, error])).not.toContain('hunter2');
  });
});
