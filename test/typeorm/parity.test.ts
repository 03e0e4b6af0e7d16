import { afterAll, beforeAll, describe, expect, it } from '@jest/globals';
import {
  connectedTo,
  ConnectionHandler,
  ConnectsTo,
  DatabaseConfigurations,
  transaction,
} from 'connects-to';
import { createDataSource } from 'connects-to/typeorm';
import {
  ChildEntity,
  Column,
  DataSource,
  DeleteDateColumn,
  Entity,
  In,
  JoinColumn,
  JoinTable,
  Like,
  ManyToMany,
  ManyToOne,
  OneToMany,
  OneToOne,
  PrimaryGeneratedColumn,
  RelationId,
  TableInheritance,
  Tree,
  TreeChildren,
  TreeParent,
  VersionColumn,
  type EntityManager,
} from 'typeorm';
import { useDatabases } from '../support/databases';

const databases = useDatabases(['bare', 'single', 'sharded', 'auto', 'enclosed']);

class Place {
  @Column({ nullable: true }) city!: string;
}

@Entity()
class Profile {
  @PrimaryGeneratedColumn() id!: number;
  @Column() bio!: string;
  @OneToOne('Author', 'profile') author!: object;
}

@Entity()
class Tag {
  @PrimaryGeneratedColumn() id!: number;
  @Column({ unique: true }) label!: string;
  @ManyToMany('Post', 'tags') posts!: object[];
}

@Entity()
class Author {
  @PrimaryGeneratedColumn() id!: number;
  @Column() name!: string;
  @Column(() => Place) home!: Place;
  @OneToOne(() => Profile, 'author', { cascade: true, eager: true })
  @JoinColumn()
  profile!: Profile;
  @OneToMany(() => Post, 'author', { cascade: true }) posts!: object[];
  @RelationId('posts') postIds!: number[];
}

@Entity()
@TableInheritance({ column: { type: 'text', name: 'kind' } })
class Post {
  @PrimaryGeneratedColumn() id!: number;
  @Column() title!: string;
  @Column({ default: 0 }) views!: number;
  @VersionColumn() version!: number;
  @DeleteDateColumn({ select: false }) deletedAt!: Date;
  @ManyToOne(() => Author, 'posts') author!: Author | null;
  @RelationId('author') writerId!: number;
  @ManyToMany(() => Tag, 'posts', { cascade: true }) @JoinTable() tags!: Tag[];
  @RelationId('tags') tagIds!: number[];
  @ManyToOne(() => Author) editor!: Promise<Author>;
}

@ChildEntity()
class Video extends Post {
  @Column({ nullable: true }) seconds!: number;
}

@Entity()
@Tree('closure-table')
class Folder {
  @PrimaryGeneratedColumn() id!: number;
  @TreeParent() parent!: Folder;
  @TreeChildren() children!: Folder[];
}

@Entity()
@Tree('materialized-path')
class Topic {
  @PrimaryGeneratedColumn() id!: number;
  @TreeParent() parent!: Topic;
  @TreeChildren() children!: Topic[];
}

const entities = [Profile, Tag, Author, Post, Video, Folder, Topic];

/** A tour of TypeORM's calls, with what each one gave. */
async function tour(manager: EntityManager) {
  const seen: unknown[] = [];
  const note = async <T>(call: Promise<T>) => {
    const result = await call;
    seen.push(JSON.parse(JSON.stringify(result ?? null, withoutTimes)));
    return result;
  };
  const authors = manager.getRepository(Author);
  const posts = manager.getRepository(Post);
  const order = { id: 'ASC' } as const;
  const relations = { author: true, tags: true };

  const tag = await note(manager.save(Tag, { label: 'old' }));
  const ada = await note(
    authors.save({
      name: 'Ada',
      home: { city: 'London' },
      profile: { bio: 'sums' },
      posts: [{ title: 'a', tags: [tag, { label: 'new' }] }, { title: 'b' }],
    }),
  );
  const grace = await note(authors.save({ name: 'Grace' }));
  await note(manager.save(Video, { title: 'c', seconds: 3, author: grace }));
  for (const relationLoadStrategy of ['join', 'query'] as const) {
    await note(posts.find({ relations, relationLoadStrategy, order: { ...order, tags: order } }));
    await note(authors.findAndCount({ relations: { posts: true }, order, take: 1, skip: 1 }));
  }

  const post = await posts.findOneOrFail({ where: { title: 'a' }, relations });
  await note(posts.save(Object.assign(post, { author: grace, tags: [tag] })));
  post.editor = Promise.resolve(ada as Author);
  await posts.save(post);
  await note((await posts.findOneByOrFail({ id: post.id })).editor);
  const loaded = await authors.findOneOrFail({ where: { id: ada.id }, relations: { posts: true } });
  loaded.profile.bio = 'notes';
  await note(authors.save(Object.assign(loaded, { posts: [] })));
  await note(manager.find(Profile, { relations: { author: true } }));
  await note(posts.preload({ id: post.id, title: 'preloaded' }));
  await note(posts.find({ loadRelationIds: true, order }));
  await note(posts.findBy({ author: { name: Like('G%') }, tags: { id: In([tag.id]) } }));

  const tagsOf = posts.createQueryBuilder().relation('tags').of(2);
  await tagsOf.add(tag);
  await note(tagsOf.loadMany());
  await tagsOf.remove(tag);
  await posts.createQueryBuilder().relation('author').of(2).set(ada);
  await note(manager.upsert(Tag, [{ label: 'old' }, { label: 'more' }], ['label']));
  await note(posts.increment({ id: 2 }, 'views', 5));
  await note(Promise.all([posts.sum('views'), posts.maximum('views'), posts.existsBy({ id: 9 })]));
  await note(posts.softRemove(await posts.findOneByOrFail({ id: 2 })));
  await note(posts.count());
  await note(posts.restore({ id: 2 }));
  await note(
    posts
      .createQueryBuilder('p')
      .leftJoinAndSelect('p.author', 'a')
      .where((outer) => `a.id IN ${outer.subQuery().select('x.id').from(Author, 'x').getQuery()}`)
      .orderBy('p.id')
      .take(2)
      .getManyAndCount(),
  );
  await note(
    manager.transaction((inner) =>
      inner.findOne(Tag, { where: { id: tag.id }, lock: { mode: 'pessimistic_write' } }),
    ),
  );
  await note(posts.remove(await posts.findOneOrFail({ where: { id: post.id }, relations })));

  for (const entity of [Folder, Topic]) {
    const tree = manager.getTreeRepository<Folder>(entity);
    const [root, other] = await tree.save([tree.create(), tree.create()]);
    const leaf = await tree.save(tree.create({ parent: root }));
    await note(tree.save(Object.assign(leaf, { parent: other })));
    await note(tree.findDescendantsTree(other!));
    await note(tree.countAncestors(leaf));
  }
  return seen;
}

const withoutTimes = (name: string, value: unknown) =>
  name === 'deletedAt' ? Boolean(value) : value;

const contentsOf = (name: string) =>
  Promise.all(
    ['author', 'post', 'post_tags_tag', 'folder_closure', 'topic'].map((table) =>
      databases.query(name, `SELECT to_jsonb(t) AS row FROM ${table} t ORDER BY 1`),
    ),
  );

const closers: (() => Promise<void>)[] = [];
afterAll(() => Promise.all(closers.map((close) => close())));

let expected: unknown[];
beforeAll(async () => {
  const url = databases.url('bare');
  const bare = new DataSource({ type: 'postgres', url, entities, synchronize: true });
  closers.push(() => bare.destroy());
  expected = await tour((await bare.initialize()).manager);
});

type Block = <T>(work: () => Promise<T>) => Promise<T>;
const BLOCKS: [string, Block][] = [
  ['single', (work) => work()],
  ['sharded', (work) => connectedTo({ key: 7 }, work)],
  ['auto', (work) => connectedTo({ role: 'auto' }, work)],
  ['enclosed', (work) => transaction(work)],
];

describe.each(BLOCKS)('on the database %s', (name, block) => {
  it('gives and stores what bare TypeORM does', async () => {
    const roles = { writing: 'main', reading: 'copy' };
    @ConnectsTo(
      name === 'sharded' ? { shards: { one: roles }, shardBy: () => 'one' } : { database: roles },
    )
    abstract class Base {}
    const test = { main: databases.settings(name), copy: databases.replicaSettings(name) };
    const handler = new ConnectionHandler(
      new DatabaseConfigurations({ test }, { env: 'test', vars: {} }),
    );
    closers.push(() => handler.close());
    const routed = await createDataSource(handler, { entities, defaultClass: Base }).initialize();
    await connectedTo({ shard: 'one' }, () => routed.synchronize());
    await databases.caughtUp();

    expect(await block(() => tour(routed.manager))).toEqual(expected);
    expect(await contentsOf(name)).toEqual(await contentsOf('bare'));
  });
});
