import { statSync } from 'node:fs';
import { readdir } from 'node:fs/promises';
import { basename, resolve } from 'node:path';
import { glob, isDynamicPattern } from 'tinyglobby';
import type { DatabaseConfig } from '../config/database-config';
import { ConfigurationError } from '../errors';
import type { MigrationSet } from './history';
import { MigrationPaths } from './migration-paths';
import { loadPrismaMigrations } from './prisma-history';
import type { Task } from './task';

/** Databases with the same `migrations_paths`. They share migrations, and one schema dump. */
export interface Group {
  readonly key: string;
  /** As configured, or the default. */
  readonly paths: readonly string[];
  readonly members: readonly DatabaseConfig[];
  readonly set: MigrationSet;
}

const CODE = /(?<!\.d|\.test|\.spec)\.[cm]?[jt]s$/;
/** What may stand in a folder that has no migration yet. */
const BYSTANDER = /^\.|^migration_lock\.toml$|\.md$/;

const NO_MIGRATIONS: MigrationSet = {
  migrations: [],
  tableOf: (config) => config.migrationsTable,
  historyOn: async () => ({
    states: async () => [],
    async up(): Promise<void> {},
    async down(): Promise<void> {},
    async resolve(): Promise<void> {},
    async adopt(): Promise<void> {},
  }),
};

/** Loads each group's migrations once, and only if a task needs them. */
export class Groups {
  readonly #task: Task;
  readonly #loaded = new Map<string, Promise<Group>>();
  readonly #paths: MigrationPaths;

  constructor(task: Task) {
    this.#task = task;
    this.#paths = new MigrationPaths(task.root);
  }

  of(config: DatabaseConfig): Promise<Group> {
    const key = this.#paths.keyOf(config);
    let group = this.#loaded.get(key);
    if (!group) this.#loaded.set(key, (group = this.#load(key, config)));
    return group;
  }

  /** Reports a bad path or file before any database is touched. */
  async loadSelected(): Promise<this> {
    for (const config of this.#task.selected) await this.of(config);
    return this;
  }

  async #load(key: string, config: DatabaseConfig): Promise<Group> {
    const members = this.#task.all.filter((other) => this.#paths.keyOf(other) === key);
    const paths = this.#paths.of(config);
    const group = { key, paths, members };
    if (config.migrationsPaths.length === 0 && !this.#paths.found)
      return { ...group, set: NO_MIGRATIONS };

    const where = { path: `${config.env}.${config.name}.migrations_paths` };
    const found = await Promise.all(paths.map((path) => this.#filesOf(path, where)));
    const files = [...new Set(found.flat())].sort();
    if (files.length === 0) return { ...group, set: NO_MIGRATIONS };
    const scripts = files.filter((file) => basename(file) === 'migration.sql');
    if (scripts.length === files.length)
      return { ...group, set: await loadPrismaMigrations(scripts) };
    if (scripts.length > 0) {
      throw new ConfigurationError(
        "holds both Prisma's and TypeORM's migrations. Give each kind its own databases.",
        where,
      );
    }
    // Only now, since an app with Prisma has no TypeORM.
    const { loadTypeormMigrations } =
      require('./typeorm-migrations') as typeof import('./typeorm-migrations');
    return { ...group, set: await loadTypeormMigrations(files, this.#task.options.entities) };
  }

  async #filesOf(path: string, where: { path: string }): Promise<string[]> {
    const { root } = this.#task;
    const absolute = resolve(root, path);
    const kind = statSync(absolute, { throwIfNoEntry: false });
    let files: string[] = kind?.isFile() ? [absolute] : [];
    if (kind?.isDirectory()) {
      if ((await readdir(absolute)).every((name) => BYSTANDER.test(name))) return [];
      files = await glob('*/migration.sql', { cwd: absolute, absolute: true });
      if (files.length === 0) files = await glob('**/*', { cwd: absolute, absolute: true });
    } else if (!kind && isDynamicPattern(path)) {
      files = await glob(path, { cwd: root, absolute: true });
    }
    const migrations = files.filter(
      (file) => CODE.test(file) || basename(file) === 'migration.sql',
    );
    if (migrations.length > 0) return migrations;
    throw new ConfigurationError(
      `"${path}" matches no migration under ${root}. It must be a folder or pattern of TypeORM's files, or a folder of Prisma's NAME/migration.sql.`,
      where,
    );
  }
}
