import { asMap } from '../../config/raw-value';
import { ConfigurationError, listNames } from '../../errors';
import { itemsOf } from '../app/app-options';
import type { Group, Groups } from './groups';
import { MigrationPaths } from './migration-paths';
import { strayFolders } from './stray-migrations';
import type { Task } from '../task';

/** Warns of migrations that no database gets. */
export async function warnOfLeftOut(task: Task, groups: Groups): Promise<void> {
  const problem = await unnamedMigrations(task, groups);
  if (problem) task.warn('CONNECTS_TO_UNNAMED_MIGRATIONS', problem);
}

/**
 * Throws if the app has migrations or databases that the task would skip, so that its success means
 * that all are migrated.
 */
export async function checkNothingLeftOut(task: Task, groups: Groups): Promise<void> {
  checkEnvironment(task);
  const { root, configurations } = task;
  const listed = itemsOf(task.app.migrations);
  const namesNone =
    (listed.length > 0 || !new MigrationPaths(root).found) &&
    configurations
      .configsFor({ includeHidden: true })
      .every(({ migrationsPaths }) => migrationsPaths.length === 0) &&
    (await groups.ofApp()).length === 0;
  if (!namesNone) return await warnOfLeftOut(task, groups);
  const problem = await unnamedMigrations(task, groups);
  if (!problem) return;
  throw new ConfigurationError(
    listed.length > 0
      ? `${problem} The DataSource's migrations match no file: ${listNames(listed.map(String))}. Check the pattern, or build the app first.`
      : `${problem} If another tool applies them, create an empty db/migrate.`,
  );
}

/** `DATABASE_URL` can stand in for an environment of one database, and not for one of several. */
function checkEnvironment({ name, configurations }: Task): void {
  if (!configurations.lacksEnv) return;
  const isMigrated = (entry: unknown): boolean => {
    const settings = asMap(entry);
    return !settings?.get('replica') && settings?.get('database_tasks') !== false;
  };
  const environments = configurations.environments.map((env) =>
    configurations.writtenEntries(env).filter(({ value }) => isMigrated(value)),
  );
  if (environments.every((entries) => entries.length < 2)) return;
  throw new ConfigurationError(
    `${name} would reach only the database of DATABASE_URL, where other environments have several. ${configurations.describeMissingEnv()}`,
  );
}

async function unnamedMigrations(task: Task, groups: Groups): Promise<string | undefined> {
  // A run on some databases is not stopped by a fault in the migrations of others.
  const ofApp = (await groups.ofApp().catch(() => [])).map(({ name }) => name);
  const folders = await strayFolders(task, new Set(ofApp));
  const unused = ofApp.length === 0 ? [] : await unusedOf(task, groups, ofApp);
  const places = [
    ...(folders.length > 0 ? [`the migrations in ${listNames(folders)}`] : []),
    ...(unused.length > 0 ? [`the DataSource's migrations ${listNames(unused)}`] : []),
  ];
  if (places.length === 0) return undefined;
  return `No entry names ${places.join(', or ')}, so they are not applied. Add their folder to the migrations_paths of the databases that they are for.`;
}

async function unusedOf(task: Task, groups: Groups, names: readonly string[]): Promise<string[]> {
  const all = new Set<Group | undefined>();
  for (const config of task.configurations.configsFor({ includeHidden: true }))
    if (!config.replica) all.add(await groups.of(config).catch(() => undefined));
  const used = new Set(
    [...all].flatMap((one) => one?.set.migrations ?? []).map(({ name }) => name),
  );
  return names.filter((name) => !used.has(name));
}
