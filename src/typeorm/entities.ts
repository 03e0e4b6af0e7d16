import { randomBytes } from 'node:crypto';
import type { DataSource, EntityMetadata } from 'typeorm';
import type { ColumnMetadata } from 'typeorm/metadata/ColumnMetadata';
import type { RoleManager } from '../connections/role-manager';
import { declarationOf } from '../context/connection-class';
import { strategyOf } from '../context/key-lookup';
import { ConfigurationError } from '../errors';
import type { Driver } from '../pg/driver';
import type { Hints, Router } from '../routing/router';
import { registerKeyColumns } from '../sharding/keys/shared-columns';
import type { Target } from '../tables/table-catalog';
import { describeEntity, keyColumnOf, markedKeyOf, targetsOf } from './describe';
import { importClassesFromDirectories } from './internals';
import { checkKeyColumn, describeKeyColumn } from './keys/key-column';
import { warnOfUnisolated } from './unisolated';

// Random, so that no text of a user's can pass for a mark.
const MARK = `/*${randomBytes(12).toString('hex')}_`;
const MARKS = new RegExp(`/\\*${MARK.slice(2)}(\\d+)\\*/`, 'g');

const known = new WeakMap<DataSource, Entities>();

/** What the router knows of one DataSource's entities. */
export class Entities {
  readonly driver: Driver;
  readonly router: Router;
  #targets = new Map<EntityMetadata, Target>();
  /** Entities whose table has the name of another entity's. Only their SQL needs a mark. */
  #shared: EntityMetadata[] = [];
  readonly #keyColumns = new Map<EntityMetadata, ColumnMetadata>();
  /** Under a rehearsal or row isolation, the key columns of classes that have no shards yet. */
  readonly #futureKeyColumns = new Map<EntityMetadata, ColumnMetadata>();

  constructor(driver: Driver) {
    this.driver = driver;
    this.router = driver.router;
  }

  /** Undefined for a DataSource that is not routed. */
  static of(dataSource: DataSource | undefined): Entities | undefined {
    return dataSource && known.get(dataSource);
  }

  serve(dataSource: DataSource): void {
    known.set(dataSource, this);
  }

  /**
   * Registers every entity's connection class, which reports a name that the configuration lacks.
   */
  async learn(dataSource: DataSource): Promise<void> {
    const all = dataSource.entityMetadatas;
    this.#targets = targetsOf(dataSource, await listedIn(dataSource));
    this.router.addTables(
      [...this.#targets].map(([metadata, target]) => [
        describeEntity(metadata, this.managerOf(metadata).connectionClass),
        target,
      ]),
    );
    for (const metadata of all) this.#learnKey(metadata);
    warnOfUnisolated(
      this.router.topology,
      [...this.#targets].map(([metadata, target]) => ({
        metadata,
        target,
        manager: this.managerOf(metadata),
      })),
    );
    this.#shared = all.filter(
      ({ schema, tableName }) => this.router.tables.find({ schema, name: tableName }).length > 1,
    );
    for (const junction of this.#shared.filter(({ tableType }) => tableType.endsWith('junction'))) {
      const twins = this.#shared.filter(({ tableName }) => tableName === junction.tableName);
      if (twins.every((twin) => this.managerOf(twin) === this.managerOf(junction))) continue;
      throw new ConfigurationError(
        `Two connection classes have a junction or closure table named "${junction.tableName}", and TypeORM tells such tables apart by name alone. Rename one, or give each class its own DataSource.`,
      );
    }
    registerKeyColumns(
      [...this.#keyColumns].map(([metadata, column]) => [
        this.managerOf(metadata),
        describeKeyColumn(column),
      ]),
    );
  }

  /** Whether TypeORM, given this text in place of an entity, would pick one of several. */
  isSharedName(text: string): boolean {
    const isTable = ({ tableName, tablePath }: EntityMetadata): boolean =>
      text === tableName || text === tablePath;
    return this.#shared.some(isTable) && !this.#shared.some(({ name }) => name === text);
  }

  keyColumnOf(metadata: EntityMetadata): ColumnMetadata | undefined {
    return this.#keyColumns.get(metadata);
  }

  /** As `keyColumnOf`, or else the column that a rehearsal or row isolation reads keys from. That one routes nothing. */
  anyKeyColumnOf(metadata: EntityMetadata): ColumnMetadata | undefined {
    return this.#keyColumns.get(metadata) ?? this.#futureKeyColumns.get(metadata);
  }

  targetOf(metadata: EntityMetadata): Target | undefined {
    return this.#targets.get(metadata);
  }

  managerOf(metadata: EntityMetadata): RoleManager {
    return this.router.managerOf(this.#targets.get(metadata));
  }

  get hasKeys(): boolean {
    return this.#keyColumns.size > 0;
  }

  /** Whether any entity's keys are read, to route by them or not. */
  get readsKeys(): boolean {
    return this.hasKeys || this.#futureKeyColumns.size > 0;
  }

  get hasSharedNames(): boolean {
    return this.#shared.length > 0;
  }

  /** A comment that says which entity a table's name stands for, if the name does not. */
  markOf(metadata: EntityMetadata): string {
    const index = this.#shared.indexOf(metadata);
    return index < 0 ? '' : `${MARK}${index}*/`;
  }

  #learnKey(metadata: EntityMetadata): void {
    const { connectionClass, rehearsed, isolatesRows } = this.managerOf(metadata);
    const hasStrategy = strategyOf(connectionClass) !== undefined;
    const hasKeys =
      hasStrategy || (connectionClass && declarationOf(connectionClass)?.options?.shardKey);
    const marked = markedKeyOf(metadata);
    const column = keyColumnOf(metadata, connectionClass);
    if (marked !== undefined && (!column || !hasKeys)) {
      throw new ConfigurationError(
        `@ShardKey on ${metadata.name}.${marked} needs a column there, and a connection class with a shardBy or a shardKey.`,
      );
    }
    if (column && !hasStrategy && (rehearsed ?? isolatesRows))
      this.#futureKeyColumns.set(metadata, column);
    if (!column || !hasStrategy) return;
    checkKeyColumn(column);
    this.#keyColumns.set(metadata, column);
  }

  /** Takes the marks out of SQL. */
  unmark(sql: string): [sql: string, hints?: Hints] {
    if (!this.hasSharedNames || typeof sql !== 'string' || !sql.includes(MARK)) return [sql];
    const meant: Target[] = [];
    const plain = sql.replace(MARKS, (_mark, index: string) => {
      const target = this.#targets.get(this.#shared[Number(index)] as EntityMetadata);
      if (target) meant.push(target);
      return '';
    });
    return [plain, { meant }];
  }
}

async function listedIn({ options, logger }: DataSource): Promise<unknown[]> {
  const listed: unknown[] = Object.values(options.entities ?? []);
  const patterns = listed.filter((entity) => typeof entity === 'string');
  const found = patterns.length > 0 ? await importClassesFromDirectories(logger, patterns) : [];
  return [...listed, ...found];
}
