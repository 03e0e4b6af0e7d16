import { afterAll, afterEach, beforeAll, beforeEach } from '@jest/globals';
import { ConnectionHandler, ConnectsTo, DatabaseConfigurations } from 'connects-to';
import { createDataSource, type RoutedDataSourceOptions } from 'connects-to/typeorm';
import {
  BaseEntity,
  Column,
  Entity,
  EntitySchema,
  JoinTable,
  ManyToMany,
  ManyToOne,
  OneToMany,
  PrimaryGeneratedColumn,
  Tree,
  TreeChildren,
  TreeParent,
  type Relation,
} from 'typeorm';
import { useDatabases } from '../support/databases';
import { WRITERS } from '../support/shop';
import { until } from '../support/until';

@ConnectsTo({ database: { writing: 'primary', reading: 'primary_replica' } })
export abstract class GlobalRecord extends BaseEntity {}

@ConnectsTo({ shards: { one: { writing: 'shard_one' }, two: { writing: 'shard_two' } } })
export abstract class TenantRecord extends BaseEntity {}

@Entity()
export class Author extends GlobalRecord {
  @PrimaryGeneratedColumn() id!: number;
  @Column() name!: string;
  @OneToMany(() => Post, (post) => post.author) posts!: Promise<Post[]>;
}

@Entity()
export class Tag extends TenantRecord {
  @PrimaryGeneratedColumn('uuid') id!: string;
}

@Entity()
export class Post extends TenantRecord {
  @PrimaryGeneratedColumn() id!: number;
  @Column() title!: string;
  @ManyToOne(() => Author, { cascade: true }) author?: Relation<Author>;
  @OneToMany(() => Comment, (comment) => comment.post, { cascade: true }) comments!: Promise<
    Comment[]
  >;
  @ManyToMany(() => Tag, { cascade: true }) @JoinTable() tags?: Tag[];
}

@Entity()
export class Comment extends TenantRecord {
  @PrimaryGeneratedColumn() id!: number;
  @Column() text!: string;
  @ManyToOne(() => Post) post?: Relation<Post>;
}

@Entity()
export class Like extends TenantRecord {
  @PrimaryGeneratedColumn() id!: number;
  @ManyToOne(() => Post) post!: Promise<Post>;
  @ManyToMany(() => Author) @JoinTable() fans?: Author[];
  @ManyToMany(() => TenantAudit) @JoinTable() audits?: Relation<TenantAudit>[];
}

@Entity()
@Tree('closure-table')
export class Topic extends TenantRecord {
  @PrimaryGeneratedColumn() id!: number;
  @TreeParent() parent?: Topic;
  @TreeChildren() children?: Topic[];
}

@Entity('audit')
export class GlobalAudit extends GlobalRecord {
  @PrimaryGeneratedColumn() id!: number;
  @Column() what!: string;
}

@Entity('audit')
export class TenantAudit extends TenantRecord {
  @PrimaryGeneratedColumn() id!: number;
  @Column() what!: string;
}

/** It has no connection class. */
@Entity()
export class Setting {
  @PrimaryGeneratedColumn() id!: number;
}

export const Note = ConnectsTo({ database: { writing: 'shard_two' } })(
  new EntitySchema<{ id: number }>({
    name: 'Note',
    columns: { id: { type: Number, primary: true } },
  }),
);

export const ENTITIES = [
  Author,
  Tag,
  Post,
  Comment,
  Like,
  Topic,
  GlobalAudit,
  TenantAudit,
  Setting,
  Note,
];

/** Entities of several connection classes, whose tables `synchronize` makes. */
export function useBlog(options: RoutedDataSourceOptions = {}) {
  const databases = useDatabases(WRITERS);
  const test = {
    ...Object.fromEntries(WRITERS.map((name) => [name, databases.settings(name)])),
    primary_replica: databases.replicaSettings('primary'),
  };
  const handler = new ConnectionHandler(
    new DatabaseConfigurations({ test }, { env: 'test', vars: {} }),
  );
  const dataSource = createDataSource(handler, {
    entities: ENTITIES,
    synchronize: true,
    ...options,
  });
  const tablesOf = async (name: string) => {
    const sql =
      'SELECT tablename FROM pg_tables WHERE schemaname = \'public\' ORDER BY tablename::text COLLATE "C"';
    return (await databases.query(name, sql)).map(({ tablename }) => String(tablename));
  };

  beforeAll(() => dataSource.initialize());
  beforeEach(async () => {
    for (const name of WRITERS) {
      const tables = (await tablesOf(name)).map((table) => `"${table}"`);
      await databases.query(name, `TRUNCATE ${tables.join()} RESTART IDENTITY`);
    }
  });
  afterEach(() => until(() => !handler.hasActiveConnections()));
  afterAll(() => handler.close());

  return {
    ...databases,
    handler,
    dataSource,
    tablesOf,
    /** One column of a table, in the order of its ids. */
    column: async (name: string, table: string, column: string) =>
      (await databases.query(name, `SELECT "${column}" AS value FROM "${table}" ORDER BY id`)).map(
        ({ value }) => value,
      ),
  };
}
