import { beforeAll, describe, expect, it } from '@jest/globals';
import {
  byList,
  ConfigurationError,
  connectedTo,
  ConnectsTo,
  ShardSwapProhibitedError,
  UnsupportedQueryError,
  WrongShardError,
} from 'connects-to';
import { acrossShards, createDataSource, using } from 'connects-to/typeorm';
import {
  Column,
  Entity,
  EntityNotFoundError,
  EntitySchema,
  In,
  IsNull,
  JoinColumn,
  ManyToOne,
  MoreThan,
  OneToMany,
  PrimaryColumn,
  QueryFailedError,
  Raw,
  type FindManyOptions,
} from 'typeorm';
import {
  allPages,
  collect,
  randomOrder,
  randomWindow,
  ROWS,
  SHARD_COUNTS,
  useLedger,
  type Sort,
} from '../sharding/ledger';
import { seeded, type Random } from '../support/random';

const ledger = useLedger();

async function open(connectionClass: abstract new () => object) {
  @Entity('entries')
  class Entry extends connectionClass {
    @PrimaryColumn() id!: number;
    @Column() tenant!: number;
    @Column('text', { nullable: true }) name!: string | null;
    @Column('enum', { enum: ['low', 'mid', 'high'], nullable: true }) level!: string | null;
    @Column('bigint', { nullable: true }) big!: string | null;
    @Column('numeric', { nullable: true }) amount!: number | null;
    @Column('timestamptz', { name: 'made_at', nullable: true }) at!: Date | null;
    @Column('float8', { nullable: true }) ratio!: number | null;
    @Column('boolean', { nullable: true }) flag!: boolean | null;
    @OneToMany('Line', 'entry') lines!: { id: number }[];
  }
  @Entity('lines')
  class Line extends connectionClass {
    @PrimaryColumn() id!: number;
    @ManyToOne('Entry', 'lines') @JoinColumn({ name: 'entry_id' }) entry!: Entry;
  }
  const dataSource = createDataSource(ledger.handler, { entities: [Entry, Line] });
  await dataSource.initialize();
  return { entries: dataSource.getRepository(Entry), lines: dataSource.getRepository(Line) };
}

type Opened = Awaited<ReturnType<typeof open>>;
type Options = FindManyOptions<Awaited<ReturnType<Opened['entries']['findOneOrFail']>>>;

@ConnectsTo({ database: { writing: 'whole' } })
abstract class Whole {}

let whole: Opened;
beforeAll(async () => void (whole = await open(Whole)));

const plain = (value: unknown): unknown => JSON.parse(JSON.stringify(value));
const orderOf = (sorts: Sort[]) =>
  Object.fromEntries(sorts.map(({ field, ...direction }) => [field, direction]));

function randomWhere({ pick, below }: Random) {
  return pick<NonNullable<Options['where']>>([
    {},
    {},
    { tenant: In([below(24), below(24), below(24)]) },
    { ratio: MoreThan(below(4) - 2) },
    [{ level: 'low' }, { name: IsNull() }],
    { lines: { id: MoreThan(below(900)) } },
    { id: -1 },
  ]);
}

it.each(SHARD_COUNTS)('answers as one database does, over %i shards', async (count) => {
  await ledger.spreadOver(count);
  const sharded = await open(ledger.classOver(count));
  const across = acrossShards(sharded.entries);
  const random = seeded(count);
  for (let round = 0; round < 14; round++) {
    const [where, window] = [randomWhere(random), randomWindow(random)];
    const { asked, total } = randomOrder(random);
    const withLines = random.chance(0.3);
    const options: Options = withLines
      ? { where, relations: { lines: true }, order: { ...orderOf(total), lines: { id: 'DESC' } } }
      : { where, order: orderOf(asked) };
    const all = await whole.entries.find({
      ...options,
      order: withLines ? options.order : orderOf(total),
    });
    const same = (found: unknown, wanted: unknown) =>
      expect({ round, asked, found: plain(found) }).toEqual({ round, asked, found: plain(wanted) });

    same(await across.findAndCount({ ...options, ...window }), [
      all.slice(window.skip).slice(0, window.take),
      all.length,
    ]);
    same(await across.findOne(options), all[0] ?? null);
    same(await across.existsBy(where), all.length > 0);
    const select = Object.fromEntries(asked.map(({ field }) => [field, true]));
    same(await across.count({ where, select }), await whole.entries.count({ where, select }));
    const name = random.pick(['sum', 'average', 'minimum', 'maximum'] as const);
    const column = random.pick(['amount', 'ratio', 'tenant', 'big']) as 'id';
    same(await across[name](column, where), await whole.entries[name](column, where));
    if (round % 2) continue;
    same(await allPages((after) => across.page({ ...options, take: 23, after })), all);
    same(await collect(across.iterate(options, { batchSize: 11 })), all);
  }
});

describe('over three shards', () => {
  let entries: Opened['entries'];
  let lines: Opened['lines'];
  beforeAll(async () => {
    await ledger.spreadOver(3);
    ({ entries, lines } = await open(ledger.classOver(3)));
  });

  it('orders by a column of a parent, or one that is not selected', async () => {
    const byParent = { order: { entry: { name: 'DESC' }, id: 'ASC' } } as const;
    expect(plain(await acrossShards(lines).find(byParent))).toEqual(
      plain(await whole.lines.find(byParent)),
    );
    const hidden = { select: { tenant: true }, order: { at: 'ASC', id: 'ASC' }, take: 9 } as const;
    expect(plain(await acrossShards(entries).find(hidden))).toEqual(
      plain(await whole.entries.find(hidden)),
    );
  });

  it.each<object>([
    { take: '5', skip: '2' },
    { take: 0 },
    { take: 3n, skip: '' },
    { take: undefined, skip: 2 },
    { take: 1e18 },
    { take: 9, order: { ratio: { direction: 'desc', nulls: 'last' }, id: -1 } },
    { lock: { mode: 'dirty_read' } },
  ])('takes the options that one database takes, for keys that span shards: %p', async (odd) => {
    for (const relations of [undefined, { lines: true }]) {
      const where = { tenant: In([0, 1, 2, 3, 4, 5]) };
      const options = { where, relations, order: { id: 'desc' }, ...odd } as Options;
      const answer = async (repository: typeof entries) => {
        const [found, count] = await repository.findAndCount(options);
        return [found.map(({ id }) => id), count];
      };
      expect(await answer(entries)).toEqual(await answer(whole.entries));
    }
  });

  it('takes null for no options, and text for the size of a page', async () => {
    const across = acrossShards(entries);
    expect(await across.count(null as never)).toBe(ROWS);
    expect(await across.find({ take: null, skip: null } as never)).toHaveLength(ROWS);
    expect((await across.page({ take: '2' as never })).items).toHaveLength(2);
    expect(await collect(across.iterate({ take: '3' as never }))).toHaveLength(3);
  });

  it("follows an entity's own order in lower case", async () => {
    const Entry = new EntitySchema<{ id: number }>({
      name: 'entries',
      columns: { id: { type: 'int', primary: true } },
      orderBy: { id: 'desc' as 'DESC' },
    });
    const options = { entities: [Entry], defaultClass: ledger.classOver(3) };
    const source = await createDataSource(ledger.handler, options).initialize();

    expect(await acrossShards(source.getRepository(Entry)).find({ take: 2 })).toEqual([
      { id: ROWS },
      { id: ROWS - 1 },
    ]);
  });

  it('leaves each entity its own shard', async () => {
    for (const entry of await acrossShards(entries).find({ take: 6 })) {
      const other = `s${((entry.tenant + 1) % 3) + 1}`;
      await expect(connectedTo({ shard: other }, () => entries.save(entry))).rejects.toThrow(
        WrongShardError,
      );
    }
  });

  it('pages through rows whose ids repeat on other shards', async () => {
    const onAll = (sql: (at: number) => string) =>
      Promise.all([0, 1, 2].map((at) => ledger.query(`s${at + 1}`, sql(at))));
    await onAll((at) => `INSERT INTO entries (id, tenant) VALUES (1001, ${at}), (1002, ${at})`);
    const where = { id: MoreThan(1000) };
    const found = await allPages((after) => acrossShards(entries).page({ where, take: 1, after }));
    await onAll(() => 'DELETE FROM entries WHERE id > 1000');
    expect(found.map(({ tenant }) => tenant)).toEqual([0, 1, 2, 0, 1, 2]);
  });

  it('orders rows whose ids repeat by the keys after the id', async () => {
    const onAll = (sql: (at: number) => string) =>
      Promise.all([0, 1, 2].map((at) => ledger.query(`s${at + 1}`, sql(at))));
    await onAll((at) => `INSERT INTO entries (id, tenant) VALUES (1001, ${at})`);
    const order = { id: 'DESC', tenant: 'DESC' } as const;
    const found = await acrossShards(entries).find({ order, take: 3 });
    await onAll(() => 'DELETE FROM entries WHERE id > 1000');
    expect(found.map(({ tenant }) => tenant)).toEqual([2, 1, 0]);
  });

  it('counts beside a find of some columns as TypeORM does', async () => {
    for (const window of [{}, { take: 5 }, { skip: 110, take: 20 }, { skip: 500 }]) {
      const options = {
        select: { level: true, tenant: true },
        order: { id: 'ASC' },
        ...window,
      } as const;
      expect(plain(await acrossShards(entries).findAndCount(options))).toEqual(
        plain(await whole.entries.findAndCount(options)),
      );
    }
  });

  describe('where two of the shards share a database', () => {
    const homes = ['a', 'b', 'c', 'also_a', 'b', 'c'];
    @ConnectsTo({
      shards: {
        a: { writing: 's1' },
        also_a: { writing: 's1' },
        b: { writing: 's2' },
        c: { writing: 's3' },
      },
      shardKey: 'tenant',
      shardBy: byList(Object.fromEntries(Array.from({ length: 24 }, (_, n) => [n, homes[n % 6]!]))),
    })
    abstract class Shared {}
    let shared: Opened['entries'];
    beforeAll(async () => void ({ entries: shared } = await open(Shared)));

    it('sees each row once, and can save it', async () => {
      const across = acrossShards(shared);
      expect(await across.count()).toBe(ROWS);
      const where = { tenant: In([0, 3, 9]) };
      expect(await across.sum('id', where)).toBe(await whole.entries.sum('id', where));
      const found = await across.find();
      expect(found).toHaveLength(ROWS);
      const entry = found.find(({ tenant }) => tenant % 6 === 3)!;
      await shared.save(entry);
      await connectedTo({ key: entry.tenant }, () => shared.save(entry));
    });

    it('lists both as missing', async () => {
      const id = Raw((column) => `${column} / (current_database() !~ '^s1')::int > 0`);
      let missing: string[] = [];
      await acrossShards(shared, {
        onPartial: (lost) => (missing = lost.map(({ shard }) => shard)),
      }).countBy({ id });
      expect(missing).toEqual(['a', 'also_a']);
    });

    it('finds no row for a key that no shard holds', async () => {
      const where = { tenant: In([1, 99]) };
      expect(await acrossShards(shared).countBy(where)).toBe(await whole.entries.countBy(where));
    });
  });

  it('refuses shards whose collations differ', async () => {
    const collate = (name: string) =>
      ledger.query('s2', `ALTER TABLE entries ALTER name TYPE text COLLATE ${name}`);
    await collate('"C"');
    const found = acrossShards(entries).find({ order: { name: 'ASC' } });
    await expect(found.finally(() => collate('natural_order'))).rejects.toThrow(
      /"s1" and "s2" order the same values differently/,
    );
  });

  it('stops an iteration at the next row once its signal aborts', async () => {
    const abort = new AbortController();
    const rows = acrossShards(entries, { signal: abort.signal }).iterate();
    await rows.next();
    abort.abort(new Error('enough'));
    await expect(rows.next()).rejects.toThrow('enough');
  });

  it('keeps the format of a cursor, and refuses one of another order', async () => {
    const across = acrossShards(entries);
    const { next: after = '' } = await across.page({ take: 2 });
    expect(JSON.parse(Buffer.from(after, 'base64url').toString())).toEqual([
      1,
      '49651c10ce9c',
      's2',
      ['2'],
    ]);
    await expect(across.page({ take: 2, after, order: { id: 'DESC' } })).rejects.toThrow(
      /another table or order/,
    );
    await expect(across.page({ take: 2, after: 'junk' })).rejects.toThrow(ConfigurationError);
  });

  it('names the shard that failed, skips it if the filter does, and lists it as missing', async () => {
    const id = Raw((column) => `${column} / (current_database() !~ '^s2')::int > 0`);
    const failure = acrossShards(entries).findBy({ id });
    await expect(failure).rejects.toThrow(QueryFailedError);
    await expect(failure).rejects.toThrow(/Shard "s2" of Sharded failed: division by zero/);
    await acrossShards(entries).findBy({ id, tenant: In([0, 2]) });

    const missing: string[] = [];
    const partial = acrossShards(entries, {
      onPartial: (lost) => missing.push(...lost.map(({ shard }) => shard)),
    });
    const found = await partial.find({ where: { id }, order: { name: 'ASC' } });
    expect(missing).toEqual(['s2']);
    expect(new Set(found.map(({ tenant }) => tenant % 3))).toEqual(new Set([0, 2]));
  });

  it('only reads', async () => {
    const across = acrossShards(entries, { role: 'reading' });
    expect(await across.find({ order: { name: 'ASC' } })).toHaveLength(ROWS);
    expect(await across.maximum('id')).toBe(ROWS);
  });

  it('refuses what it cannot do', async () => {
    const across = acrossShards(entries);
    await expect(across.find({ skip: 10_001 })).rejects.toThrow(/cursors/);
    await expect(across.find({ order: { lines: { id: 'ASC' } } })).rejects.toThrow(
      UnsupportedQueryError,
    );
    await expect(across.find({ lock: { mode: 'pessimistic_read' } })).rejects.toThrow(
      UnsupportedQueryError,
    );
    await expect(across.find({ take: '1; --' as never })).rejects.toThrow(ConfigurationError);
    await expect(across.findOneByOrFail({ id: -1 })).rejects.toThrow(EntityNotFoundError);
    await expect(connectedTo({ shard: 's1', lock: true }, () => across.count())).rejects.toThrow(
      ShardSwapProhibitedError,
    );
  });

  it('refuses a repository that is bound to a shard, which it would count three times', async () => {
    const count = async () => await acrossShards(using(entries, { shard: 's1' })).count();
    await expect(count()).rejects.toThrow(ConfigurationError);
  });
});
