import { runInThisContext } from 'node:vm';
import { afterEach, beforeAll, beforeEach, describe, expect, it } from '@jest/globals';
import {
  captureContext,
  connectedTo,
  ConnectionHandler,
  ConnectsTo,
  currentShard,
  DatabaseConfigurations,
  ShardSwapProhibitedError,
  type ConnectsToOptions,
} from 'connects-to';
import { fetchSelector } from 'connects-to/http';
import { createPool } from 'connects-to/pg';
import { usePausedReplica } from '../support/paused-replica';
import { until } from '../support/until';

const db = usePausedReplica();
const handlers: ConnectionHandler[] = [];
const shards = { one: { writing: 'one' }, two: { writing: 'two' } };
let name: string;
let tests = 0;

/** Evaluates a class anew, as a hot reload or a bundle's second copy does. */
const declare = (source: string, options: Partial<ConnectsToOptions> = {}) =>
  ConnectsTo({ shards, defaultShard: 'one', ...options } as ConnectsToOptions)(
    runInThisContext(`(${source})`) as object,
  );

function newHandler(env = 'test') {
  const entry = (database?: string) => ({
    url: db.primary.url(database),
    application_name: name,
    min_connections: 1,
  });
  const environments = { [env]: { one: entry(), two: entry('two') } };
  handlers.push(new ConnectionHandler(new DatabaseConfigurations(environments, { env, vars: {} })));
  return handlers.at(-1)!;
}

const WHERE = 'SELECT current_database() AS name';
function clientOf(target: object, handler = newHandler()) {
  const pool = createPool(handler, target);
  return async () => (await pool.query(WHERE)).rows[0].name as string;
}
const onTwo = <T>(target: object, fn: () => T) => connectedTo({ shard: 'two', for: target }, fn);

beforeAll(() => db.primary.query('CREATE DATABASE two'));
beforeEach(() => void (name = `Shop${++tests}`));
afterEach(() => Promise.all(handlers.splice(0).map((handler) => handler.close())));

describe('a class that is made anew', () => {
  it('is the same class if it has a name, to old clients and to new ones', async () => {
    const [Old, New] = [declare('class a{}', { name }), declare('class b{}', { name })];
    const [old, fresh] = [clientOf(Old), clientOf(New)];

    expect([await onTwo(New, old), await onTwo(Old, fresh)]).toEqual(['two', 'two']);
    await expect(
      connectedTo({ shard: 'one', lock: true, for: New }, () => onTwo(Old, old)),
    ).rejects.toThrow(ShardSwapProhibitedError);
  });

  it("changes the old client's databases through the new class", async () => {
    const handler = newHandler();
    const where = clientOf(declare('class Shop {}', { name }), handler);
    handler.establishConnection('two', { for: declare('class Shop {}', { name }), shard: 'one' });

    expect(await where()).toBe('two');
  });

  it('is refused with other options, until its handlers are closed', async () => {
    const handler = newHandler();
    clientOf(declare('class Shop {}', { name }), handler);
    const edit = () => declare('class Shop {}', { name, defaultShard: 'two' });

    expect(edit).toThrow(`already has the name "${name}"`);
    await handler.close();
    expect(await clientOf(edit())()).toBe('two');
  });

  it.each([
    ['its own name', 'class Shop {}', 'class Shop {}'],
    ['minified names', 'class a{}', 'class B{}'],
  ])('is refused in for, with no name but %s', async (_, old, fresh) => {
    const where = clientOf(declare(old));

    await expect(onTwo(declare(fresh), where)).rejects.toThrow('has made the class twice');
  });

  it("is refused in a selector's for, with no name", async () => {
    const handler = newHandler();
    const where = clientOf(declare('class Shop {}'), handler);
    const shardSelector = { resolve: () => 'two', for: declare('class Shop {}') };
    const ambient = { headers: () => [], cookies: () => ({ getAll: () => [], set() {} }) };

    await expect(
      fetchSelector(handler, { shardSelector, ...ambient }).render(where),
    ).rejects.toThrow('has made the class twice');
  });

  it('is not suspected in classes that are declared together, or have their own handlers', async () => {
    const [First, Second] = [declare('class Shop {}'), declare('class Shop {}')];
    const where = clientOf(First);
    const Third = declare('class Shop {}');
    clientOf(Third);

    expect([await onTwo(Second, where), await onTwo(Third, where)]).toEqual([
      'postgres',
      'postgres',
    ]);
  });
});

it.each([
  ['has a name', 'test', true],
  ['is in development', 'development', false],
])('leaks no pool when the handler is made anew, for a class that %s', async (_, env, isNamed) => {
  const clients: (() => Promise<string>)[] = [];
  for (let reload = 0; reload < 5; reload++) {
    clients.push(clientOf(declare(`class ${name} {}`, isNamed ? { name } : {}), newHandler(env)));
    await clients.at(-1)!();
  }
  const ours = 'SELECT FROM pg_stat_activity WHERE application_name = $1';

  await until(async () => (await db.primary.query(ours, [name])).length === 1);
  expect(await clients[0]!()).toBe('postgres');
});

describe('a captured context', () => {
  const two = (className: string) => ({ classes: { [className]: { shard: 'two' } } });

  it('goes by the name, whatever the class is called', async () => {
    expect(await onTwo(declare('class a{}', { name }), captureContext)).toEqual(two(name));
    const Renamed = declare('class b{}', { name });

    expect(await connectedTo(two(name), () => currentShard(Renamed))).toBe('two');
  });

  it('still opens after its class was given a name', async () => {
    const Shop = declare(`class ${name} {}`, { name: `new ${name}` });

    expect(await connectedTo(two(name), () => currentShard(Shop))).toBe('two');
  });

  it.each(['class e{}', 'class e {}', 'class Q{}', 'class{}'])(
    'is not made for %s',
    async (source) => {
      await expect(onTwo(declare(source), captureContext)).rejects.toThrow('a minifier chose');
    },
  );

  it('does not open on a class that a minifier has given its name', async () => {
    const Other = declare('class t{}');

    await expect(connectedTo(two('t'), () => currentShard(Other))).rejects.toThrow('a minifier');
  });

  it('takes a short name that a person wrote', async () => {
    expect(await onTwo(declare('class Z {}'), captureContext)).toEqual(two('Z'));
  });

  it('refuses a name that two different classes have', async () => {
    const classes = [
      declare(`class ${name} {}`),
      declare(`class ${name} {}`, { defaultShard: 'two' }),
    ];

    await expect(onTwo(classes[0]!, captureContext)).rejects.toThrow('cannot tell them apart');
    await expect(connectedTo(two(name), () => classes)).rejects.toThrow('cannot tell them apart');
  });

  it('refuses to write two choices under one name', async () => {
    const [First, Second] = [declare(`class ${name} {}`), declare(`class ${name} {}`)];

    await expect(
      onTwo(First, () => connectedTo({ shard: 'one', for: Second }, captureContext)),
    ).rejects.toThrow('cannot tell them apart');
  });
});
