import type { DatabaseConfig } from '../../config/database-config';
import { ConfigurationError, listNames } from '../../errors';
import { itemsOf } from '../app/app-options';
import { strangersTo } from '../app/app-reach';
import type { MigrationSet } from './history';
import { isPrismaScript, migrationFilesOf } from './migration-files';
import { MigrationPaths } from './migration-paths';
import { loadPrismaMigrations } from './prisma/history';
import { typeormTableList } from './record-tables';
import type { Task } from '../task';
import type { TypeormMigration } from './typeorm/history';
import type * as typeormMigrations from './typeorm/migrations';

/** Databases with the same `migrations_paths`. They share migrations, and one schema dump. */
export interface Group {
  readonly task: Task;
  readonly key: string;
  /** As configured, or the default. */
  readonly paths: readonly string[];
  readonly members: readonly DatabaseConfig[];
  readonly set: MigrationSet;
}

/** The key and the path of the databases that the DataSource's migrations are not for. */
const OTHERS = 'others';

/** Loads each group's migrations once, and only if a task needs them. */
export class Groups {
  readonly #task: Task;
  readonly #loaded = new Map<string, Promise<Group>>();
  readonly #paths: MigrationPaths;
  /**
   * Whether the DataSource's migrations are used. They do not name a database, so they are ignored
   * if any entry has `migrations_paths`.
   */
  readonly #usesApp: boolean;
  #ofApp: Promise<TypeormMigration[]> | undefined;
  #strangers: Promise<ReadonlySet<string>> | undefined;

  constructor(task: Task) {
    this.#task = task;
    this.#paths = new MigrationPaths(task.root);
    this.#usesApp =
      itemsOf(task.app.migrations).length > 0 &&
      task.configurations
        .configsFor({ includeHidden: true })
        .every(({ migrationsPaths }) => migrationsPaths.length === 0);
  }

  async of(config: DatabaseConfig): Promise<Group> {
    const keyOf = await this.#keys();
    const key = keyOf(config);
    let group = this.#loaded.get(key);
    if (!group) {
      const task = this.#task;
      const members = task.all.filter((other) => keyOf(other) === key);
      const paths = key === OTHERS ? [OTHERS] : this.#paths.of(config);
      const loading = this.#load(config, { withApp: this.#usesApp && key !== OTHERS });
      group = loading.then((set) => ({ task, key, paths, members, set }));
      this.#loaded.set(key, group);
    }
    return await group;
  }

  /** Those of `others` that belong in the group of `config`. It loads no group. */
  async beside(
    config: DatabaseConfig,
    others: readonly DatabaseConfig[],
  ): Promise<DatabaseConfig[]> {
    if (others.length === 0) return [];
    const keyOf = await this.#keys();
    const key = keyOf(config);
    return others.filter((other) => keyOf(other) === key);
  }

  /** The migrations that the app's DataSource lists, whether or not a group has them. */
  async ofApp(): Promise<TypeormMigration[]> {
    if (itemsOf(this.#task.app.migrations).length === 0) return [];
    return await (this.#ofApp ??= typeorm().migrationsOfApp(this.#task));
  }

  /** Reports a bad path or file before any database is touched. */
  async loadSelected(): Promise<this> {
    for (const config of this.#task.selected) await this.of(config);
    return this;
  }

  async #keys(): Promise<(config: DatabaseConfig) => string> {
    const strangers = await (this.#strangers ??= this.#findStrangers());
    return (config) => (strangers.has(config.name) ? OTHERS : this.#paths.keyOf(config));
  }

  async #findStrangers(): Promise<ReadonlySet<string>> {
    const names = this.#usesApp ? await strangersTo(this.#task) : [];
    if (names.length === 0 || !(await this.#addsToFolder())) return new Set();
    const { found } = this.#paths;
    this.#task.warn(
      'CONNECTS_TO_UNNAMED_MIGRATIONS',
      `None of the DataSource's entities lives in ${listNames(names)}, so its migrations do not run there${found ? `, but those in ${found} do` : ''}. To say what runs where, give each entry its migrations_paths.`,
    );
    return new Set(names);
  }

  /**
   * Whether the DataSource has migrations beyond the default folder's. If not, all entries stay one
   * group, with one dump.
   */
  async #addsToFolder(): Promise<boolean> {
    const { found } = this.#paths;
    if (!found) return true;
    const files = await migrationFilesOf(this.#task.root, found);
    if (files.some(isPrismaScript)) return false;
    const inFolder = new Set((await typeorm().migrationsIn(files)).map(({ name }) => name));
    return (await this.ofApp()).some(({ name }) => !inFolder.has(name));
  }

  async #load(config: DatabaseConfig, { withApp }: { withApp: boolean }): Promise<MigrationSet> {
    const task = this.#task;
    const where = { path: `${config.env}.${config.name}.migrations_paths` };
    const paths =
      config.migrationsPaths.length > 0 || this.#paths.found ? this.#paths.of(config) : [];
    const found = await Promise.all(paths.map((path) => migrationFilesOf(task.root, path, where)));
    const files = [...new Set(found.flat())];
    const scripts = files.filter(isPrismaScript);
    if (scripts.length > 0) {
      if (scripts.length === files.length) return await loadPrismaMigrations(scripts);
      throw new ConfigurationError(
        "holds both Prisma's and TypeORM's migrations. Give each kind its own databases.",
        where,
      );
    }
    if (files.length === 0 && !withApp) return emptySet(task);

    const inFiles = await typeorm().migrationsIn(files);
    const ofApp = await (withApp ? this.ofApp() : this.ofApp().catch(() => []));
    // The DataSource's order breaks ties between equal timestamps. A folder's file replaces its
    // namesake, since it may be newer.
    const byName = new Map<string, TypeormMigration>();
    for (const migration of [...ofApp, ...inFiles]) byName.set(migration.name, migration);
    const all = [...byName.values()].filter((one) => withApp || inFiles.includes(one));
    if (all.length > 0) return await typeorm().typeormSet(task, all);
    task.warn(
      'CONNECTS_TO_UNNAMED_MIGRATIONS',
      `The DataSource's migrations match no file under ${task.root}: ${listNames(itemsOf(task.app.migrations).map(String))}. Check the pattern, or build the app first.`,
    );
    return emptySet(task);
  }
}

/** Loaded late, since an app with Prisma has no TypeORM. */
function typeorm(): typeof typeormMigrations {
  return require('./typeorm/migrations') as typeof typeormMigrations;
}

function emptySet(task: Task): MigrationSet {
  return {
    migrations: [],
    orm: undefined,
    mayInsertRows: () => false,
    historyOn: async (client, config) => ({
      tables: await typeormTableList(client, task, config),
      states: async () => [],
      async up(): Promise<void> {},
      async down(): Promise<void> {},
      async resolve(): Promise<void> {},
      async adopt(): Promise<void> {},
    }),
  };
}
