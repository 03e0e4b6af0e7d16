import { beforeAll, expect, it } from '@jest/globals';
import {
  connectedTo,
  ConnectsTo,
  NoShardSelectedError,
  ShardKey,
  WrongShardError,
} from 'connects-to';
import { createDataSource, using } from 'connects-to/typeorm';
import {
  Brackets,
  Column,
  Entity,
  EntitySchema,
  In,
  ManyToOne,
  MoreThan,
  Not,
  OneToMany,
  PrimaryColumn,
  type Repository,
} from 'typeorm';
import { keysSuite, UNTOUCHED, useNotes, type Notes } from '../routing/keys-suite';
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
