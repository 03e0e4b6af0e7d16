import { once } from 'node:events';
import { describe, expect, it } from '@jest/globals';
import {
  connectedTo,
  CrossDatabaseError,
  NoShardSelectedError,
  WrongShardError,
} from 'connects-to';
import { createPool } from 'connects-to/pg';
import { DataSource, QueryFailedError, Repository, type InsertEvent } from 'typeorm';
import { PLACE } from '../support/shop';
import {
  Author,
  Comment,
  GlobalAudit,
  Like,
  Note,
  Post,
  Setting,
  Tag,
  TenantAudit,
  TenantRecord,
  Topic,
  useBlog,
} from './blog';

const blog = useBlog();
const { dataSource } = blog;
const posts = dataSource.getRepository(Post);
const inOne = <T>(work: () => T) => connectedTo({ shard: 'one' }, work);
const inTwo = <T>(work: () => T) => connectedTo({ shard: 'two' }, work);
const titles = async () => [
  await blog.column('shard_one', 'post', 'title'),
  await blog.column('shard_two', 'post', 'title'),
];

it('is a real DataSource', () => {
  expect(dataSource).toBeInstanceOf(DataSource);
});

it('routes every kind of builder where it runs', async () => {
  const insert = dataSource
    .createQueryBuilder()
    .insert()
    .into(Post)
    .values([{ title: 'a' }, { title: 'b' }]);
  await inOne(() => insert.execute());
  await inTwo(async () => {
    await posts.insert([{ title: 'a' }, { title: 'b' }]);
    await posts.createQueryBuilder().update().set({ title: 'c' }).where({ title: 'a' }).execute();
    await posts.createQueryBuilder().delete().where({ title: 'b' }).execute();
  });

  expect(await titles()).toEqual([['a', 'b'], ['c']]);
});

it('routes cascades, junction tables, joins and pages', async () => {
  await inTwo(async () => {
    const post = await posts.save(posts.create({ title: 'a', tags: [new Tag(), new Tag()] }));
    await Comment.save({ text: 'first', post });

    const [page, count] = await posts.findAndCount({
      relations: { tags: true, comments: true },
      take: 1,
    });
    expect([count, page[0]?.tags?.length, (await page[0]?.comments)?.length]).toEqual([1, 2, 1]);
    const [apart] = await posts.find({ relations: { tags: true }, relationLoadStrategy: 'query' });
    expect(apart?.tags).toHaveLength(2);
  });

  expect(await blog.query('shard_two', 'SELECT * FROM post_tags_tag')).toHaveLength(2);
});

it('routes trees', async () => {
  const topics = dataSource.getTreeRepository(Topic);
  await inTwo(async () => {
    const parent = await topics.save(new Topic());
    await topics.save(topics.create({ parent }));

    expect(await topics.countDescendants(parent)).toBe(2);
  });
  expect(await blog.query('shard_two', 'SELECT * FROM topic_closure')).toHaveLength(3);
});

it('routes BaseEntity, an EntitySchema, and an entity with no connection class', async () => {
  await inOne(async () => {
    await Post.create({ title: 'a' }).save();
    await dataSource.getRepository(Note).save({ id: 7 });
    await dataSource.manager.save(new Setting());
  });
  await blog.caughtUp();

  expect(await titles()).toEqual([['a'], []]);
  expect([await blog.ids('shard_two', 'note'), await blog.ids('primary', 'setting')]).toEqual([
    [7],
    [1],
  ]);
  expect(
    await connectedTo({ role: 'reading' }, () => dataSource.query(`SELECT ${PLACE} FROM setting`)),
  ).toEqual([{ place: 'primary replica' }]);
});

it('runs subscribers in the context of the call', async () => {
  const subscriber = {
    listenTo: () => Post,
    afterInsert: ({ manager, entity }: InsertEvent<Post>) =>
      manager.insert(TenantAudit, { what: entity.title }),
  };
  dataSource.subscribers.push(subscriber);
  await Promise.all([
    inOne(() => posts.save({ title: 'a' })),
    inTwo(() => posts.save({ title: 'b' })),
  ]);
  dataSource.subscribers.pop();

  expect(await blog.column('shard_one', 'audit', 'what')).toEqual(['a']);
  expect(await blog.column('shard_two', 'audit', 'what')).toEqual(['b']);
});

it("leaves the server's own errors as TypeORM gives them", async () => {
  const failed = await inOne(() => posts.insert({})).catch((error) => error);

  expect(failed).toBeInstanceOf(QueryFailedError);
  expect(failed.code).toBe('23502');
});

describe('raw SQL', () => {
  const place = async (result: Promise<{ place: string }[]>) => (await result)[0]?.place;

  it('takes its class from any kind of repository', async () => {
    class Authors extends Repository<Author> {}
    const repositories: { query(sql: string): Promise<{ place: string }[]> }[] = [
      new Authors(Author, dataSource.createEntityManager()),
      dataSource.getRepository(Author).extend<object>({}),
      Author,
    ];
    for (const repository of repositories) {
      expect(await inOne(() => place(repository.query(`SELECT ${PLACE}`)))).toBe('primary');
    }
    await expect(posts.query('SELECT 1')).rejects.toThrow(NoShardSelectedError);
  });

  it('else from its tables, also through a pool with no class', async () => {
    await inOne(async () => {
      const from = (table: string) => `SELECT ${PLACE}, count(*) AS post FROM ${table} AS comment`;
      expect(await place(dataSource.query(from('public.author')))).toBe('primary');
      expect(await place(dataSource.query(from('"post"')))).toBe('shard_one');
      expect((await createPool(blog.handler).query(from('author'))).rows[0].place).toBe('primary');
    });
  });

  it('else from for, its transaction, or the chosen shard', async () => {
    const sql = `SELECT ${PLACE}`;
    expect(await place(dataSource.query(sql))).toBe('primary');
    expect(await inTwo(() => place(dataSource.query(sql)))).toBe('shard_two');
    expect(
      await connectedTo({ shard: 'one', for: TenantRecord }, () => place(dataSource.query(sql))),
    ).toBe('shard_one');
    await inTwo(() =>
      dataSource.transaction(async (manager) => {
        await manager.insert(Author, { name: 'a' });
        expect(await place(manager.query(sql))).toBe('primary');
      }),
    );
  });

  it('keeps a SET LOCAL that opens a transaction on the chosen shard', async () => {
    const seen = await inTwo(() =>
      dataSource.transaction(async (manager) => {
        await manager.query("SET LOCAL app.tenant = 'b'");
        await manager.count(Author);
        return manager.query(
          "SELECT current_setting('app.tenant') AS tenant, count(*)::int FROM post",
        );
      }),
    );

    expect(seen).toEqual([{ tenant: 'b', count: 0 }]);
  });
});

describe('two entities with one table name', () => {
  const audits = async () => [
    await blog.column('primary', 'audit', 'what'),
    await blog.column('shard_one', 'audit', 'what'),
  ];

  it('each reach their own', async () => {
    await inOne(async () => {
      await GlobalAudit.save({ what: 'global' });
      await TenantAudit.upsert({ what: 'tenant' }, ['id']);
      await TenantAudit.update(1, { what: 'changed' });
      expect(await audits()).toEqual([['global'], ['changed']]);
      expect(
        await GlobalAudit.createQueryBuilder('a').innerJoin(Setting, 's', 'true').take(1).getMany(),
      ).toEqual([]);

      await GlobalAudit.clear();
    });
    expect(await audits()).toEqual([[], ['changed']]);
  });

  it('are never guessed between, nor joined', async () => {
    await expect(dataSource.query('DELETE FROM audit')).rejects.toThrow(CrossDatabaseError);
    await expect(dataSource.createQueryBuilder().delete().from('audit').execute()).rejects.toThrow(
      CrossDatabaseError,
    );
    await inOne(async () => {
      await expect(dataSource.query('DELETE FROM audit')).rejects.toThrow(
        'Cannot tell where the table "audit"',
      );
      await expect(
        GlobalAudit.createQueryBuilder('a').innerJoin(TenantAudit, 't', 'true').getMany(),
      ).rejects.toThrow('cannot join');
    });
  });
});

describe('two databases', () => {
  it.each<[string, () => Promise<unknown>]>([
    ['a builder', () => posts.createQueryBuilder('p').leftJoinAndSelect('p.author', 'a').getMany()],
    ['a page', () => posts.createQueryBuilder('p').leftJoin('p.author', 'a').take(1).getMany()],
    [
      'a hand-written subquery',
      () => posts.createQueryBuilder('p').where('p.id IN (SELECT id FROM author)').getMany(),
    ],
    ['raw SQL', () => dataSource.query('SELECT * FROM post, author')],
  ])('cannot be joined by %s', async (_how, join) => {
    await expect(inOne(join)).rejects.toThrow(CrossDatabaseError);
  });

  it('cannot be written by one cascade', async () => {
    const post = posts.create({ title: 'a', author: { name: 'new' } });

    await expect(inOne(() => posts.save(post))).rejects.toThrow(CrossDatabaseError);
    expect([await blog.ids('primary', 'author'), await blog.ids('shard_one', 'post')]).toEqual([
      [],
      [],
    ]);
  });

  it('may be linked many to many', async () => {
    const [ada, grace] = await Author.save([{ name: 'Ada' }, { name: 'Grace' }]);
    const links = () => blog.query('shard_one', 'SELECT "authorId" AS id FROM like_fans_author');
    await inOne(async () => {
      const audits = [await TenantAudit.save({ what: 'a' })];
      const like = await Like.create({ fans: [ada!], audits }).save();
      await Object.assign(like, { fans: [grace] }).save();
      expect(await links()).toEqual([{ id: 2 }]);

      await like.remove();
    });
    expect(await links()).toEqual([]);
  });

  it('may refer to each other', async () => {
    const author = await Author.create({ name: 'a' }).save();
    await inOne(() => posts.save({ title: 'a', author }));

    expect(await blog.column('shard_one', 'post', 'authorId')).toEqual([author.id]);
  });
});

describe('transactions', () => {
  it('keep nested ones apart under Promise.all', async () => {
    await inOne(() =>
      dataSource.transaction(async (manager) => {
        const nested = (n: number) =>
          manager.transaction(async (inner) => {
            await inner.save(Post, { title: `nested ${n}` });
            await manager.insert(Post, { title: `outer ${n}` });
            if (n % 2) throw new Error('odd');
          });
        await Promise.allSettled([
          nested(0),
          nested(1),
          manager.save(Post, { title: 'sibling' }),
          nested(2),
          nested(3),
        ]);
      }),
    );

    expect(new Set((await titles())[0])).toEqual(
      new Set(['nested 0', 'outer 0', 'nested 2', 'outer 2', 'sibling']),
    );
  });

  it('take an isolation level and locks', async () => {
    const level = await inOne(() =>
      dataSource.transaction('SERIALIZABLE', async (manager) => {
        await manager.find(Post, { lock: { mode: 'pessimistic_write' } });
        return manager.query('SHOW transaction_isolation');
      }),
    );

    expect(level).toEqual([{ transaction_isolation: 'serializable' }]);
  });

  it('run by hand on a runner, which stays on its shard', async () => {
    const runner = await inOne(() => dataSource.createQueryRunner());
    await expect(inTwo(() => runner.manager.count(Post))).rejects.toThrow(WrongShardError);
    await runner.startTransaction();
    await runner.manager.insert(Post, { title: 'kept' });
    await runner.startTransaction();
    await runner.manager.insert(Post, { title: 'undone' });
    await runner.rollbackTransaction();
    await runner.commitTransaction();
    await runner.release();

    expect(await titles()).toEqual([['kept'], []]);
  });
});

describe('streams', () => {
  const fill = () =>
    blog.query('shard_two', "INSERT INTO post (title) SELECT 'a' FROM generate_series(1, 1000)");

  it('follow the context', async () => {
    await fill();
    const stream = await inTwo(() => posts.createQueryBuilder().stream());

    expect(await stream.toArray()).toHaveLength(1000);
    await expect(posts.createQueryBuilder().stream()).rejects.toThrow(NoShardSelectedError);
  });

  it('leave their transaction usable when closed early', async () => {
    await fill();
    const count = await inTwo(() =>
      dataSource.transaction(async (manager) => {
        const open = () => manager.createQueryBuilder(Post, 'p').stream();
        (await open()).destroy();
        const failing = manager.transaction(async () => {
          for await (const row of await open()) throw new Error(`stop at ${String(row.p_id)}`);
        });
        await expect(failing).rejects.toThrow('stop at 1');
        return manager.count(Post);
      }),
    );

    expect(count).toBe(1000);
  });

  it('give their connection back when destroyed early', async () => {
    await fill();
    const stream = await inTwo(() => posts.createQueryBuilder().stream());
    await once(stream, 'readable');
    expect(blog.handler.hasActiveConnections()).toBe(true);

    await once(stream.destroy(), 'close');
  });
});
