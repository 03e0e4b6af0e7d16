import {
  DataSource,
  EntitySchema,
  type ObjectLiteral,
  type ReplicationMode,
  type Repository,
  type SelectQueryBuilder,
} from 'typeorm';
import { PostgresQueryRunner, type PostgresDriver } from '../internals';

/** What the canned server holds in every table. */
export const STORED = { id: 1, name: 'stored' } as const;

function schemas(): EntitySchema[] {
  const columns = {
    id: { type: 'int', primary: true, generated: 'increment' },
    name: { type: 'text' },
    deletedAt: { type: 'timestamp', deleteDate: true, nullable: true },
  } as const;
  return [
    new EntitySchema<ObjectLiteral>({ name: 'Owner', columns }),
    new EntitySchema<ObjectLiteral>({
      name: 'Item',
      columns,
      relations: {
        owner: { type: 'many-to-one', target: 'Owner', eager: true },
        maker: { type: 'many-to-one', target: 'Owner', lazy: true },
        fans: { type: 'many-to-many', target: 'Owner', joinTable: true },
      },
    }),
  ];
}

/** TypeORM's own runner, on a client that answers from memory. */
export class CannedRunner extends PostgresQueryRunner {
  readonly #sent: CannedDataSource['sent'];

  constructor(dataSource: CannedDataSource, mode: ReplicationMode = 'master') {
    super(dataSource.driver as PostgresDriver, mode);
    this.#sent = dataSource.sent;
  }

  override connect(): Promise<unknown> {
    const query = (text: string, values: unknown): Promise<object> => {
      this.#sent.push({ text, values, runner: this });
      return Promise.resolve({ command: text.split(' ')[0], rowCount: 1, rows: [rowFor(text)] });
    };
    return Promise.resolve({ query });
  }

  // TypeORM's own needs pg-query-stream, which an app may lack.
  override stream(text: string, values?: unknown[]): Promise<never> {
    return this.query(text, values) as Promise<never>;
  }
}

/** One row with every column that a statement selects. */
function rowFor(text: string): ObjectLiteral {
  const row: ObjectLiteral = { id: STORED.id };
  for (const [, alias = ''] of text.matchAll(/ AS "(\w+)"/g)) {
    if (alias.endsWith('_deletedAt')) row[alias] = null;
    else row[alias] = alias.endsWith('_name') ? STORED.name : STORED.id;
  }
  return row;
}

/**
 * Two entities and no server. Its schemas leave nothing in TypeORM's global metadata storage, and its
 * driver has no pg with which to open a socket.
 */
export class CannedDataSource extends DataSource {
  readonly sent: { text: string; values: unknown; runner: CannedRunner }[] = [];
  /** The overridden methods that `initialize` has called. */
  readonly reached = new Set<string>();

  constructor() {
    super({ type: 'postgres', driver: {}, nativeDriver: {}, entities: schemas() });
    Object.assign(this.driver, {
      version: '15.0',
      connect: async () => void this.reached.add('connect'),
      afterConnect: async () => void this.reached.add('afterConnect'),
      createQueryRunner: (mode: ReplicationMode) => new CannedRunner(this, mode),
    });
  }

  get items(): Repository<ObjectLiteral> {
    return this.getRepository('Item');
  }

  get owners(): Repository<ObjectLiteral> {
    return this.getRepository('Owner');
  }

  get lastText(): string {
    return this.sent.at(-1)?.text ?? '';
  }

  select(entity: 'Item' | 'Owner' = 'Owner'): SelectQueryBuilder<ObjectLiteral> {
    return this.createQueryBuilder<ObjectLiteral>(entity, entity);
  }

  protected override async buildMetadatas(): Promise<void> {
    this.reached.add('buildMetadatas');
    await super.buildMetadatas();
  }
}
