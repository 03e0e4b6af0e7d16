import type { MigrationInterface } from 'typeorm';
import { ConfigurationError } from '../errors';
import { Unconnected } from '../typeorm/schema/unconnected';
import { byVersion, type MigrationSet } from './history';
import { loadModule } from './load-module';
import { TypeormHistory, type TypeormMigration } from './typeorm-history';

type MigrationClass = TypeormMigration['Class'];

export async function loadTypeormMigrations(
  files: readonly string[],
  entities: readonly unknown[] = [],
): Promise<MigrationSet> {
  const classes = new Set<MigrationClass>();
  for (const file of files) {
    const exported = await loadModule(file);
    // `module.exports = class …` is the class itself, and an index file may export a list.
    for (const value of [exported, ...Object.values(exported)].flat()) {
      if (isMigrationClass(value)) classes.add(value);
    }
  }
  if (classes.size === 0) {
    throw new ConfigurationError(
      `${files[0]} and the files beside it export no class with an up method. Check migrations_paths.`,
    );
  }

  const migrations = [...classes].map(describe).sort(byVersion);
  const twin = migrations.find(
    ({ name }, at) => migrations.findIndex((other) => other.name === name) < at,
  );
  if (twin) {
    throw new ConfigurationError(
      `Two migrations are named ${twin.name}. If one is the other compiled, narrow migrations_paths to one kind of file.`,
    );
  }
  const base = await Unconnected.of(entities);
  return {
    migrations,
    tableOf: (config) => config.migrationsTable,
    historyOn: async (client, config) => new TypeormHistory(base, migrations, client, config),
  };
}

function isMigrationClass(value: unknown): value is MigrationClass {
  if (typeof value !== 'function' || !value.prototype) return false;
  // `up` may also be a field. An abstract base has no timestamp in its name.
  return (
    /\d{13}$/.test(value.name) || ('up' in value.prototype && hasOwnName(value as MigrationClass))
  );
}

function hasOwnName(Class: MigrationClass): boolean {
  return /\d{13}$/.test(new Class().name ?? '') || Object.hasOwn(Class.prototype as object, 'down');
}

function describe(Class: MigrationClass): TypeormMigration {
  const instance: MigrationInterface = new Class();
  const name = instance.name ?? Class.name;
  const version = /\d{13}$/.exec(name)?.[0];
  if (version === undefined || typeof instance.up !== 'function') {
    throw new ConfigurationError(
      `The migration ${name} needs an up method, and a name that ends in a timestamp of 13 digits.`,
    );
  }
  return { name, version, Class, transaction: instance.transaction };
}
