import { runInNewContext } from 'node:vm';
import 'reflect-metadata';
import { Readable } from 'node:stream';
import { describe, expect, it } from '@jest/globals';
import { transformSync } from '@swc/core';
import {
  ConfigurationError,
  ConnectedTo,
  connectedTo,
  ConnectsTo,
  currentRole,
  currentShard,
  isConnectedTo,
  isPreventingWrites,
  prohibitShardSwapping,
  ShardSwapProhibitedError,
  whilePreventingWrites,
} from 'connects-to';

const shards = { one: { writing: 'a' }, two: { writing: 'b' } };
@ConnectsTo({ shards })
class Tenant {}
@ConnectsTo({ shards, defaultShard: 'two', defaultRole: 'reading' })
class Archive extends Tenant {}
@ConnectsTo({ database: { writing: 'primary' } })
class Global {}
class Order extends Tenant {}

const nothing = () => 'ran';

describe('connectedTo', () => {
  it('takes role and shard each from the innermost block that sets it', async () => {
    const seen = await connectedTo({ role: 'reading', shard: 'one' }, () =>
      connectedTo({ shard: 'two' }, () => [currentRole(), currentShard(), isPreventingWrites()]),
    );

    expect(seen).toEqual(['reading', 'two', true]);
    expect([currentRole(), currentShard(), isPreventingWrites()]).toEqual([
      'writing',
      undefined,
      false,
    ]);
  });

  it('applies for to exactly the classes named, and to their entities', async () => {
    const seen = await connectedTo({ shard: 'one', for: [Tenant, Global] }, () =>
      [Order, Archive, Global, undefined].map((target) => currentShard(target)),
    );

    expect(seen).toEqual(['one', 'two', undefined, undefined]);
  });

  it('uses the nearest decorator for defaults', () => {
    expect([currentRole(Archive), isPreventingWrites(Archive)]).toEqual(['reading', true]);
    expect([currentRole(Order), currentShard(Order)]).toEqual(['writing', undefined]);
  });

  it('awaits a lazy promise inside the block', async () => {
    // oxlint-disable-next-line no-thenable
    const lazy = { then: (resolve: (shard?: string) => void) => resolve(currentShard()) };

    expect(await connectedTo({ shard: 'one' }, () => lazy)).toBe('one');
  });

  it('lets an inner preventWrites: false lift a guard, but not the role reading', async () => {
    const lifted = () => connectedTo({ preventWrites: false }, () => isPreventingWrites());

    expect(await whilePreventingWrites(lifted)).toBe(false);
    expect(await connectedTo({ role: 'reading' }, lifted)).toBe(true);
  });

  it('answers isConnectedTo for each value given', async () => {
    await connectedTo({ role: 'reading', shard: 'one', for: Tenant }, () => {
      expect(isConnectedTo({ role: 'reading', shard: 'one', for: Order })).toBe(true);
      expect(isConnectedTo({ role: 'reading', shard: 'two', for: Order })).toBe(false);
      expect(isConnectedTo({ role: 'reading' })).toBe(false);
    });
  });

  it.each([
    [{ shrad: 'one' }, 'no option "shrad"'],
    [{ shard: null }, 'shard must be a name in a string, not null'],
    [{ shard: 1 }, 'not number'],
    [{ shard: '' }, 'not an empty one'],
    [{ role: 'reading', preventWrites: false }, 'always prevents writes'],
    [{ lock: 'yes' }, 'true or false'],
    [{ for: Order }, 'Name Tenant'],
    [{ for: [] }, 'names no class'],
    [{ for: [undefined] }, 'circular import'],
    [undefined, 'takes an object'],
  ])('rejects %j', async (options, message) => {
    const result = connectedTo(options as never, nothing);

    await expect(result).rejects.toThrow(ConfigurationError);
    await expect(result).rejects.toThrow(message);
  });

  it('rejects work that has already started', async () => {
    await expect(connectedTo({}, Promise.resolve() as never)).rejects.toThrow('takes a function');
  });
});

describe('a lock', () => {
  const toTwo = (target?: object) => connectedTo({ shard: 'two', for: target }, nothing);

  it('is not undone by lock: false', async () => {
    await expect(
      connectedTo({ shard: 'one', lock: true }, () => connectedTo({ lock: false }, toTwo)),
    ).rejects.toThrow(ShardSwapProhibitedError);
  });

  it('admits no shard when none was chosen', async () => {
    await expect(prohibitShardSwapping(toTwo)).rejects.toThrow(ShardSwapProhibitedError);
  });

  it('covers only its classes, also against a block for all', async () => {
    await connectedTo({ shard: 'one', lock: true, for: Tenant }, async () => {
      expect(await toTwo(Archive)).toBe('ran');
      await expect(toTwo(Tenant)).rejects.toThrow('The shard of Tenant is locked to "one"');
      await expect(toTwo()).rejects.toThrow(ShardSwapProhibitedError);
    });
  });

  it('can be lifted for one class', async () => {
    await connectedTo({ shard: 'one', lock: true }, () =>
      prohibitShardSwapping(
        async () => {
          expect(await toTwo(Archive)).toBe('ran');
          await expect(toTwo(Tenant)).rejects.toThrow(ShardSwapProhibitedError);
        },
        { enabled: false, for: Archive },
      ),
    );
  });
});

describe('@ConnectsTo', () => {
  it.each([
    [{}, 'either database or shards'],
    [{ database: { writing: 'a' }, shards }, 'not both'],
    [{ database: 'primary' }, 'must map roles'],
    [{ database: { writing: undefined } }, 'database.writing must be'],
    [{ shards: { one: { reading: [] } } }, 'shards.one.reading must be'],
    [{ database: { auto: 'a' } }, 'reserved'],
    [{ shards, defaultShard: 'toString' }, 'not one of its shards: one, two'],
  ])('refuses %j', (options, message) => {
    expect(() => ConnectsTo(options as never)).toThrow(message);
  });

  it('works as a decorator of the 2018 proposal, which Turbopack compiles to', () => {
    const { code } = transformSync(
      `@ConnectsTo({ shards, defaultShard: 'two' }) class Compiled {}; result.Compiled = Compiled`,
      {
        swcrc: false,
        jsc: { parser: { syntax: 'ecmascript', decorators: true }, target: 'es2022' },
      },
    );
    const result = { Compiled: Object };
    runInNewContext(code, { ConnectsTo, shards, result });

    expect(code).toContain('finisher');
    expect(currentShard(result.Compiled)).toBe('two');
  });

  it('refuses a second declaration', () => {
    expect(() => ConnectsTo({ shards })(Tenant)).toThrow('already has @ConnectsTo');
  });
});

describe('@ConnectedTo', () => {
  const Tagged: MethodDecorator = (_target, _key, descriptor) =>
    Reflect.defineMetadata('path', '/x', descriptor.value as object);

  class Base {
    inherited() {
      return currentShard();
    }
  }

  @ConnectedTo({ shard: 'one' })
  class Service extends Base {
    @ConnectedTo({ role: 'reading' })
    @Tagged
    async both(suffix: string) {
      await Promise.resolve();
      return `${currentRole()} ${currentShard()}${suffix}`;
    }

    download() {
      return Readable.from(
        (function* () {
          yield currentShard() ?? 'none';
        })(),
      );
    }

    async *stream() {
      yield currentShard();
      yield currentShard();
    }
  }

  it('wraps methods, inherited ones too, and keeps what they return', async () => {
    const service = new Service();
    const streamed = [];
    for await (const shard of service.stream()) streamed.push(shard);

    expect(await service.both('!')).toBe('reading one!');
    expect(service.inherited()).toBe('one');
    expect(new Base().inherited()).toBeUndefined();
    expect(streamed).toEqual(['one', 'one']);
    expect(await service.download().toArray()).toEqual(['one']);
  });

  it("keeps a method's name and metadata", () => {
    const method = Reflect.get(Service.prototype, 'both');

    expect([method.name, Reflect.getMetadata('path', method)]).toEqual(['both', '/x']);
  });

  it('rejects, and does not throw, when a lock refuses an async method', async () => {
    const [result] = await connectedTo({ shard: 'two', lock: true }, () =>
      Promise.allSettled([new Service().both('')]),
    );

    expect(result).toMatchObject({ reason: expect.any(ShardSwapProhibitedError) });
  });
});
