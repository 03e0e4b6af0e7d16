import { beforeEach, describe, expect, it } from '@jest/globals';
import {
  connectedTo,
  NoShardSelectedError,
  prohibitShardSwapping,
  ShardSwapProhibitedError,
  WrongShardError,
} from 'connects-to';
import { copyOf } from 'connects-to/typeorm';
import { Author, Comment, Like, Post, Tag, useBlog } from './blog';

const blog = useBlog();
const posts = blog.dataSource.getRepository(Post);
const inOne = <T>(work: () => T) => connectedTo({ shard: 'one' }, work);
const inTwo = <T>(work: () => T) => connectedTo({ shard: 'two' }, work);
const titles = async () => [
  await blog.column('shard_one', 'post', 'title'),
  await blog.column('shard_two', 'post', 'title'),
];

let post: Post;

beforeEach(async () => {
  await blog.query('primary', "INSERT INTO author (name) VALUES ('Ada')");
  for (const shard of ['one', 'two']) {
    await blog.query(
      `shard_${shard}`,
      `INSERT INTO post (title, "authorId") VALUES ('${shard}', 1);
       INSERT INTO comment (text, "postId") VALUES ('${shard}', 1)`,
    );
  }
  post = await inOne(() => posts.findOneByOrFail({ id: 1 }));
});

it.each<[string, () => Promise<unknown>]>([
  ['save', () => posts.save(post)],
  ['save without listeners', () => posts.save([post], { listeners: false, transaction: false })],
  ['the manager', () => blog.dataSource.manager.save(post)],
  ['remove', () => post.remove()],
  ['reload', () => post.reload()],
  ['upsert', () => posts.upsert(post as never, ['id'])],
  ['update', () => posts.update(1, post as never)],
  ['create', () => posts.save(posts.create(post))],
  ['merge', () => posts.save(posts.merge(new Post(), post))],
  ['a reference', () => Comment.save({ text: 'x', post })],
  ['a created reference', () => Comment.create({ text: 'x', post }).save()],
  [
    'a builder',
    () =>
      posts
        .createQueryBuilder()
        .insert()
        .values(post as never)
        .execute(),
  ],
  ['a relation builder', () => Comment.createQueryBuilder().relation('post').of(1).set(post)],
  ['a where', () => Comment.findBy({ post: post as never })],
  ['a lazy reference', () => Object.assign(Like.create(), { post: Promise.resolve(post) }).save()],
  ['an id map', async () => posts.metadata.getEntityIdMap(post)],
  ['a lazy relation', () => post.comments],
])("refuses another shard's entity in %s", async (_how, use) => {
  await expect(inTwo(use)).rejects.toThrow(WrongShardError);
  expect(await titles()).toEqual([['one'], ['two']]);
  expect(await blog.ids('shard_two', 'comment')).toEqual([1]);
});

it('knows the origin of joined entities, and of new ones once saved', async () => {
  const [joined, saved, inserted] = await inOne(async () => {
    const comment = await Comment.findOneOrFail({ where: { id: 1 }, relations: { post: true } });
    const fresh = posts.create({ title: 'inserted' });
    await posts.insert(fresh as never);
    return [comment.post!, await posts.save({ title: 'saved' }), fresh];
  });

  for (const entity of [joined, saved, inserted]) {
    await expect(inTwo(() => posts.save(entity))).rejects.toThrow(WrongShardError);
  }
});

it('leaves no trace on the entity', () => {
  expect(Reflect.ownKeys(post).filter((key) => key !== 'comments')).toEqual(['id', 'title']);
});

it('lets a global entity be saved under any shard', async () => {
  const author = await inOne(() => Author.findOneByOrFail({ id: 1 }));
  await inTwo(() => Object.assign(author, { name: 'Grace' }).save());

  expect(await blog.column('primary', 'author', 'name')).toEqual(['Grace']);
});

describe('with no shard chosen', () => {
  it('sends an entity back to its own', async () => {
    await posts.save(Object.assign(post, { title: 'changed' }));
    await blog.query('shard_one', "UPDATE post SET title = title || '!'");
    await post.reload();

    expect(post.title).toBe('changed!');
    expect(await post.comments).toMatchObject([{ text: 'one' }]);
    expect(await titles()).toEqual([['changed!'], ['two']]);
  });

  it('refuses entities of two shards, and any under a lock', async () => {
    const other = await inTwo(() => posts.findOneByOrFail({ id: 1 }));

    await expect(posts.save([post, other])).rejects.toThrow(WrongShardError);
    await expect(prohibitShardSwapping(() => posts.save(post))).rejects.toThrow(
      ShardSwapProhibitedError,
    );
  });
});

it("loads a global entity's lazy relation anew for each shard", async () => {
  const author = await Author.findOneByOrFail({ id: 1 });
  await expect(author.posts).rejects.toThrow(NoShardSelectedError);

  expect(await Promise.all([inOne(() => author.posts), inTwo(() => author.posts)])).toMatchObject([
    [{ title: 'one' }],
    [{ title: 'two' }],
  ]);
  expect(await inOne(() => author.posts)).toMatchObject([{ title: 'one' }]);
});

describe('copyOf', () => {
  it('may be saved on another shard, with its ids and relations', async () => {
    const source = await inOne(async () => {
      const made = await posts.save(posts.create({ title: 'second', tags: [new Tag()] }));
      await Comment.save({ text: 'also', post: made });
      await made.comments;
      return made;
    });
    await blog.query('shard_two', "SELECT setval('post_id_seq', 50)");

    const copy = await inTwo(() => posts.save(copyOf(source)));

    expect(copy).toBeInstanceOf(Post);
    expect(await blog.ids('shard_two', 'post')).toEqual([1, 2]);
    expect(await blog.column('shard_two', 'comment', 'text')).toEqual(['two', 'also']);
    expect(await blog.column('shard_two', 'tag', 'id')).toEqual([source.tags?.[0]?.id]);
    await expect(inOne(() => posts.save(copy))).rejects.toThrow(WrongShardError);
    await expect(inTwo(() => posts.save(source))).rejects.toThrow(WrongShardError);
  });
});
