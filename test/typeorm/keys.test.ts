import { beforeAll, beforeEach, describe, expect, it } from '@jest/globals';
import {
  byHash,
  ConfigurationError,
  connectedTo,
  ConnectsTo,
  CrossDatabaseError,
  NoShardSelectedError,
  ShardKey,
  WrongShardError,
  type Key,
} from 'connects-to';
import { createDataSource, using } from 'connects-to/typeorm';
import {
  And,
  Any,
  BeforeInsert,
  Brackets,
  Column,
  Entity,
  EntitySchema,
  Equal,
  In,
  JoinColumn,
  ManyToOne,
  MoreThan,
  Not,
  OneToMany,
  Or,
  PrimaryColumn,
  Raw,
  type EntitySchemaColumnOptions,
  type ObjectLiteral,
  type Repository,
} from 'typeorm';
import { keyedClass, keysSuite, UNTOUCHED, useNotes, type Notes } from '../routing/keys-suite';
import { useShop } from '../support/shop';

const shop = useShop();
const rows = useNotes(shop);

function notesOf(repository: Repository<{ id: number; tenant: number; text: string }>): Notes {
  const ids = async (where: object) =>
    (await repository.find({ where, order: { id: 'ASC' } })).map(({ id }) => id);
  const of = (tenants: number[]) =>
    tenants.length === 0 ? {} : { tenant: tenants.length > 1 ? In(tenants) : tenants[0] };
  return {
    add: (...all) => repository.save(all.map(([id, tenant]) => ({ id, tenant }))),
    ids: (...tenants) => ids(of(tenants)),
    idsOfEither: (a, b) =>
      ids([{ tenant: a, id: MoreThan(0) }, b === undefined ? { id: 1 } : { tenant: b }]),
    count: (...tenants) => repository.countBy(of(tenants)),
    update: (tenants, values) => repository.update(of(tenants), values),
    remove: (...tenants) => repository.delete(of(tenants)),
    using: (route) => notesOf(using(repository, route)),
  };
}

keysSuite(rows, async (Keyed) => {
  const schema = new EntitySchema<{ id: number; tenant: number; text: string }>({
    name: 'notes',
    columns: {
      id: { type: 'int', primary: true },
      tenant: { type: 'int' },
      text: { type: 'text', nullable: true },
    },
  });
  const dataSource = createDataSource(shop.handler, { entities: [schema], defaultClass: Keyed });
  return notesOf((await dataSource.initialize()).getRepository(schema));
});

@ConnectsTo({
  shards: { one: { writing: 'shard_one' }, two: { writing: 'shard_two' } },
  shardBy: (key: number) => (key % 3 === 1 ? 'one' : 'two'),
})
@Entity('notes')
class Note {
  @PrimaryColumn() id!: number;
  @ShardKey() @Column() tenant!: number;
  @Column({ nullable: true }) text!: string;
  @ManyToOne(() => Note) parent?: Note;
  @OneToMany(() => Note, (note) => note.parent) replies!: Promise<Note[]>;
}

const dataSource = createDataSource(shop.handler, { entities: [Note] });
const notes = dataSource.getRepository(Note);
beforeAll(() => dataSource.initialize());

it('looks a row up on its own shard before saving it, and loads lazy relations there', async () => {
  await notes.save({ id: 12, tenant: 2, text: 'found' });
  await notes.insert({ id: 1, tenant: 2, parent: { id: 12 } });

  expect(await notes.create({ id: 12, tenant: 2 }).replies).toMatchObject([{ id: 1 }]);
  expect(await rows()).toEqual(['10:0', '11:1', '1:2 12:2:found']);
});

it('never changes a key by save or upsert', async () => {
  const note = await notes.findOneByOrFail({ tenant: 1 });
  for (const tenant of [2, 4])
    await expect(notes.save(Object.assign(note, { tenant }))).rejects.toThrow(WrongShardError);
  await notes.upsert({ id: 11, tenant: 4 }, ['id']);

  expect(await rows()).toEqual(UNTOUCHED);
});

it("reads a builder's conditions, and never its SQL", async () => {
  const builder = () => notes.createQueryBuilder('n');
  const either = new Brackets((inner) => inner.where({ tenant: 1 }).orWhere({ tenant: In([4]) }));

  expect(await builder().where(either).andWhere('n.id > 0').getCount()).toBe(1);
  expect(
    await using(notes, { shard: 'two' }).createQueryBuilder().where('true').getMany(),
  ).toMatchObject([{ id: 12 }]);
  for (const unplaced of [
    builder().where('n.tenant = 1'),
    builder().where({ tenant: Not(1) }),
    builder().where({ tenant: 1 }).orWhere({ id: 12 }),
    builder().where({ tenant: 1 }).andWhere('false OR true'),
  ]) {
    await expect(unplaced.getMany()).rejects.toThrow(NoShardSelectedError);
  }
  await expect(
    connectedTo({ shard: 'one' }, () => builder().insert().values({ id: 1, tenant: 2 }).execute()),
  ).rejects.toThrow(WrongShardError);
});

const locked = <T>(key: Key, work: () => T) => connectedTo({ key, lock: true }, work);
const SHARDS = { one: { writing: 'shard_one' }, two: { writing: 'shard_two' } };

let tables = 0;

/** A new table on both shards, whose key column is `k`. Keys are hashed unless `shardBy` is given. */
async function keyedBy(
  sqlType: string,
  k: EntitySchemaColumnOptions,
  shardBy: (key: Key) => string = byHash({ shards: ['one', 'two'] }),
) {
  const name = `keyed_${++tables}`;
  const both = (sql: string) =>
    Promise.all(['shard_one', 'shard_two'].map((shard) => shop.query(shard, sql)));
  await both(`CREATE TABLE ${name} (id int PRIMARY KEY, k ${sqlType}, text text)`);
  const schema = new EntitySchema<ObjectLiteral>({
    name,
    columns: { id: { type: 'int', primary: true }, k, text: { type: 'text', nullable: true } },
  });
  const defaultClass = ConnectsTo({ shards: SHARDS, shardBy, shardKey: 'k' })(class Keyed {});
  const source = createDataSource(shop.handler, { entities: [schema], defaultClass });
  return {
    repository: (await source.initialize()).getRepository(schema),
    stored: async () =>
      (await both(`SELECT concat_ws(':', id, k, text) AS row FROM ${name} ORDER BY id`)).map(
        (found) => found.map(({ row }) => String(row)),
      ),
  };
}

const byParity = (key: Key) => (Number(key) % 2 === 1 ? 'one' : 'two');

describe('a new row with no readable key', () => {
  it('does not follow its neighbours in a list', async () => {
    const loaded = await notes.findOneByOrFail({ tenant: 1 });
    for (const placed of [{ id: 1, tenant: 1 }, loaded])
      await expect(notes.save([placed, { id: 2 }])).rejects.toThrow(NoShardSelectedError);
    await expect(
      notes.remove([notes.create({ id: 1, tenant: 1 }), notes.create({ id: 11 })]),
    ).rejects.toThrow(NoShardSelectedError);
    expect(await rows()).toEqual(UNTOUCHED);

    await connectedTo({ shard: 'one' }, () =>
      notes.save([
        { id: 1, tenant: 1 },
        { id: 11, text: 'x' },
      ]),
    );
    expect(await rows()).toEqual(['10:0', '1:1 11:1:x', '12:2']);
  });

  it('is refused even in a block', async () => {
    const { repository, stored } = await keyedBy(
      'int DEFAULT 2',
      { type: 'int', default: 2, nullable: true },
      byParity,
    );
    const insert = () => repository.createQueryBuilder().insert();
    const writes: (() => Promise<unknown>)[] = [
      () => repository.save({ id: 1 }),
      () => repository.save([{ id: 1, k: 1 }, { id: 2 }]),
      () => repository.insert({ id: 1, k: null }),
      () => repository.upsert({ id: 1 }, ['id']),
      () => repository.insert({ id: 1, k: () => '2' }),
      () => insert().into(repository.target, ['id']).values({ id: 1, k: 1 }).execute(),
    ];
    if ('valuesFromSelect' in insert()) {
      const source = repository.createQueryBuilder('r').select('r.id').addSelect('r.k');
      writes.push(() =>
        insert().into(repository.target, ['id', 'k']).valuesFromSelect(source).execute(),
      );
    }
    for (const write of writes)
      await expect(connectedTo({ shard: 'one' }, write)).rejects.toThrow(NoShardSelectedError);

    expect(await stored()).toEqual([[], []]);
  });

  it('is refused when a transformer makes it an object', async () => {
    const transformer = { to: (key?: { n: number }) => key?.n, from: (n: number) => ({ n }) };
    const { repository, stored } = await keyedBy('int', { type: 'int', transformer }, byParity);

    await expect(
      connectedTo({ shard: 'one' }, () => repository.save({ id: 1, k: { n: 2 } })),
    ).rejects.toThrow('is not a string, an integer, a bigint or a date');
    expect(await stored()).toEqual([[], []]);
  });

  it.each<EntitySchemaColumnOptions>([
    { type: 'int', generated: 'increment' },
    { type: 'uuid', generated: 'uuid' },
    { type: 'int', generatedType: 'STORED', asExpression: 'id + 1' },
    { type: 'timestamptz', createDate: true },
    { type: 'int', insert: false },
    { type: 'real' },
    { type: 'int', array: true },
  ])('is ruled out at start-up for the column %j', async (column) => {
    const failure = keyedBy('int', column);

    await expect(failure).rejects.toThrow(ConfigurationError);
    await expect(failure).rejects.toThrow(/The shard key keyed_\d+\.k /);
  });
});

describe.each([false, true])('a listener, with a shardBy that is async: %s', (isAsync) => {
  @Entity('notes')
  class Heard extends keyedClass(isAsync) {
    @PrimaryColumn() id!: number;
    @Column() tenant!: number;
    @Column({ nullable: true }) text!: string;
    next?: number | undefined;

    @BeforeInsert() async move() {
      await Promise.resolve();
      this.tenant = this.next as number;
    }
  }
  const source = createDataSource(shop.handler, { entities: [Heard] });
  const heard = source.getRepository(Heard);
  const row = (id: number, tenant?: number, next?: number) =>
    Object.assign(new Heard(), { id, tenant, next });
  beforeAll(() => source.initialize());

  it.each(['insert', 'save'] as const)('cannot take a row off its shard in %s', async (name) => {
    const write = (one: Heard) => (name === 'save' ? heard.save(one) : heard.insert(one));

    await expect(write(row(1, 1, 2))).rejects.toThrow(WrongShardError);
    await expect(write(row(1, 1))).rejects.toThrow(NoShardSelectedError);
    await expect(write(row(1, undefined, 1))).rejects.toThrow(NoShardSelectedError);
    await expect(locked(1, () => write(row(1, 1, 4)))).rejects.toThrow(WrongShardError);
    expect(await rows()).toEqual(UNTOUCHED);

    await write(row(1, 1, 7));
    await locked(2, () => write(row(2, undefined, 2)));
    expect(await rows()).toEqual(['10:0', '1:7 11:1', '2:2 12:2']);
  });

  it('cannot change a key in an update', async () => {
    source.subscribers.push({ beforeUpdate: ({ entity }) => void (entity!.tenant = 2) });
    const update = heard.update({ tenant: 1 }, { text: 'x' });

    await expect(update.finally(() => source.subscribers.pop())).rejects.toThrow(WrongShardError);
    expect(await rows()).toEqual(UNTOUCHED);
  });
});

describe('the spellings of one stored value', () => {
  const UUID = '0f8fad5b-d9cb-469f-a165-70867728950e';
  const lower = { to: (key: string) => key.toLowerCase(), from: (key: string) => key };
  const TIME = '2025-01-31T10:00:00.000Z';

  it.each<[string, EntitySchemaColumnOptions, Key, Key[]]>([
    ['int', { type: Number }, 42, ['42', 42n, '042', ' +42 ']],
    ['bigint', { type: 'bigint' }, '3', [3, 3n, '03']],
    ['numeric(9,2)', { type: 'decimal' }, '3', [3, '3.0']],
    ['uuid', { type: 'uuid' }, UUID, [UUID.toUpperCase(), `{${UUID.replaceAll('-', '')}}`]],
    ['date', { type: 'date' }, '2025-01-31', [new Date(2025, 0, 31, 23), '2025-01-31T05:00']],
    ['timestamptz', { type: 'timestamptz' }, new Date(TIME), ['2025-01-31T11:00:00+01:00']],
    ['char(4)', { type: 'char', length: 4 }, 'de', ['de  ']],
    ['text', { type: 'text', transformer: lower }, 'de', ['DE']],
  ])('are one key, and no change, in %s', async (sqlType, column, key, others) => {
    const { repository, stored } = await keyedBy(sqlType, column, (given) =>
      JSON.stringify(given) === JSON.stringify(key) ? 'one' : 'two',
    );
    await repository.insert({ id: 0, k: key });
    for (const [index, k] of others.entries()) {
      await repository.insert({ id: index + 1, k });
      await locked(key, () => repository.save({ id: 0, k, text: `saved${index}` }));
      expect(await repository.countBy({ k })).toBe(index + 2);
    }

    const [one, two] = await stored();
    expect([one?.length, two]).toEqual([others.length + 1, []]);
    expect(one?.[0]).toMatch(new RegExp(`:saved${others.length - 1}$`));
  });

  it.each<[string, EntitySchemaColumnOptions, Key]>([
    ['bigint', { type: 'bigint' }, '0x03'],
    ['numeric(9,0)', { type: 'numeric' }, '2.6'],
    ['date', { type: 'date' }, 'January 31, 2025'],
    ['timestamptz(0)', { type: 'timestamptz', precision: 0 }, new Date(1600)],
  ])('are refused where only the server could read them, in %s', async (sqlType, column, k) => {
    const { repository, stored } = await keyedBy(sqlType, column);

    await expect(repository.insert({ id: 1, k })).rejects.toThrow(ConfigurationError);
    await expect(repository.findBy({ k })).rejects.toThrow(ConfigurationError);
    expect(await stored()).toEqual([[], []]);
  });
});

describe('a filter', () => {
  it('is bound by find options only while they hold for every row', async () => {
    const found = () => notes.createQueryBuilder('n').setFindOptions({ where: { tenant: 1 } });
    for (const unplaced of [
      found().orWhere({ id: 12 }),
      found().orWhere({ tenant: 2 }),
      found().andWhere('false OR true'),
      found().andWhere({ id: Raw(() => 'false OR true') }),
      found().where({ id: 12 }),
    ]) {
      await expect(unplaced.getMany()).rejects.toThrow(NoShardSelectedError);
    }

    expect(await found().orWhere({ tenant: 4 }).clone().getMany()).toMatchObject([{ id: 11 }]);
    expect(await found().where({ tenant: 2 }).getMany()).toMatchObject([{ id: 12 }]);
  });

  it('has its In transformed once, however many shards and calls use it', async () => {
    const transformer = { to: (key: number) => key + 101, from: (n: number) => n - 101 };
    const { repository, stored } = await keyedBy('int', { type: 'int', transformer }, byParity);
    for (const k of [1, 2]) await repository.insert({ id: k, k });
    const both = { where: { k: In([1, 2]) }, order: { id: 'ASC' as const } };

    expect(await stored()).toEqual([['1:102'], ['2:103']]);
    expect(await repository.findBy({ k: In([1]) })).toMatchObject([{ id: 1 }]);
    expect(await repository.findAndCount(both)).toMatchObject([[{ id: 1 }, { id: 2 }], 2]);
    expect(await repository.count(both)).toBe(2);
  });

  it('routes an update or delete by Or, And and Any', async () => {
    const spanning = [Any([1, 2]), Or(Equal(1), And(In([2]), MoreThan(0)))];
    for (const tenant of spanning) {
      await expect(notes.delete({ tenant })).rejects.toThrow(CrossDatabaseError);
      await expect(locked(1, () => notes.update({ tenant }, { text: 'x' }))).rejects.toThrow(
        WrongShardError,
      );
    }
    for (const tenant of [
      Or(Equal(1), MoreThan(1)),
      And(
        Equal(1),
        Raw(() => 'false OR true'),
      ),
    ])
      await expect(notes.delete({ tenant })).rejects.toThrow(NoShardSelectedError);
    await expect(notes.delete({ id: Or(Equal(1), Equal(4)) })).rejects.toThrow(
      NoShardSelectedError,
    );
    expect(await rows()).toEqual(UNTOUCHED);

    await notes.update({ tenant: Or(Equal(1), In([4])) }, { text: 'or' });
    await notes.update({ tenant: Any([2, 5]) }, { text: 'any' });
    expect(await rows()).toEqual(['10:0', '11:1:or', '12:2:any']);
    await notes.delete({ tenant: And(Equal(2), MoreThan(0)) });
    expect(await rows()).toEqual(['10:0', '11:1:or', '']);
  });
});

describe('under another locked key of the same shard', () => {
  const partial = () =>
    notes.findOneOrFail({ where: { tenant: 1, id: 11 }, select: { id: true, text: true } });

  it('an entity loads no relation', async () => {
    const whole = await notes.findOneByOrFail({ tenant: 1 });
    const fromBlock = await locked(1, partial);
    for (const note of [whole, fromBlock, await partial()]) {
      await expect(locked(4, () => note.replies)).rejects.toThrow(WrongShardError);
      await expect(
        locked(4, () => notes.createQueryBuilder().relation('replies').of(note).loadMany()),
      ).rejects.toThrow(WrongShardError);
    }

    expect(await locked(1, () => Promise.all([whole.replies, fromBlock.replies]))).toEqual([
      [],
      [],
    ]);
  });

  it('an entity without its key column is neither saved nor removed', async () => {
    for (const note of [await partial(), await locked(1, partial), notes.create({ id: 11 })]) {
      note.text = 'x';
      await expect(locked(4, () => notes.save(note))).rejects.toThrow(WrongShardError);
      await expect(locked(4, () => notes.remove(note))).rejects.toThrow(WrongShardError);
    }
    await expect(
      locked(4, () => notes.remove(notes.create({ id: 11, tenant: 4 }))),
    ).rejects.toThrow(WrongShardError);
    expect(await rows()).toEqual(UNTOUCHED);

    const own = Object.assign(await partial(), { text: 'own' });
    await locked(1, () => notes.save(own));
    expect(await rows()).toEqual(['10:0', '11:1:own', '12:2']);
  });
});

describe('a relation that joins on the key', () => {
  const Keyed = ConnectsTo({ shards: SHARDS, shardBy: byParity, shardKey: 'tenantId' })(class {});
  @Entity('users')
  class Tenant extends Keyed {
    @PrimaryColumn() id!: number;
  }
  @Entity('pages')
  class Page extends Keyed {
    @PrimaryColumn() id!: number;
    @Column({ nullable: true }) tenantId!: number;
    @ManyToOne(() => Tenant) @JoinColumn({ name: 'tenantId' }) tenant?: Tenant;
  }
  @Entity('pages')
  class Bare extends Keyed {
    @PrimaryColumn() id!: number;
    @ManyToOne(() => Tenant) @JoinColumn({ name: 'tenantId' }) tenant?: Tenant;
  }
  beforeEach(() =>
    shop.query(
      'shard_one',
      `DROP TABLE IF EXISTS pages; CREATE TABLE pages (id int, "tenantId" int); INSERT INTO pages VALUES (1, 1)`,
    ),
  );

  it.each([Page, Bare])('cannot change it in %p', async (Class) => {
    const source = await createDataSource(shop.handler, { entities: [Tenant, Class] }).initialize();
    const pages = source.getRepository<ObjectLiteral>(Class);

    await locked(1, async () => {
      for (const tenant of [null, 2, { id: 3 }]) {
        await expect(pages.update({ id: 1 }, { tenant })).rejects.toThrow(WrongShardError);
        await expect(pages.save({ id: 1, tenant })).rejects.toThrow(WrongShardError);
        await expect(
          pages.createQueryBuilder().relation('tenant').of(1).set(tenant),
        ).rejects.toThrow(WrongShardError);
      }
      await pages.save({ id: 1, tenant: { id: '1' } });
    });
    expect(await shop.query('shard_one', 'SELECT * FROM pages')).toEqual([{ id: 1, tenantId: 1 }]);
  });
});
