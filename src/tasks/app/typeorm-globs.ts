import { resolve } from 'node:path';
import { getMetadataArgsStorage, InstanceChecker, type Logger } from 'typeorm';
import { importClassesFromDirectories } from '../../typeorm/internals';
import { findFiles } from './find-files';
import { loadModule } from './load-module';
import { CODE } from '../migrations/migration-files';

/** A file's exports, with arrays and objects flattened as TypeORM flattens them. */
export async function exportsOf(file: string): Promise<unknown[]> {
  const found = new Set<unknown>();
  const visit = (value: unknown): void => {
    if (Object(value) !== value || found.has(value)) return;
    found.add(value);
    const isPlain = [Object.prototype, null].includes(Object.getPrototypeOf(value) as object);
    if (Array.isArray(value) || isPlain) Object.values(value as object).forEach(visit);
  };
  Object.values(await loadModule(file)).forEach(visit);
  return [...found];
}

/** A DataSource's entities, with its patterns loaded. TypeORM's own loader fails on TypeScript. */
export async function loadEntities(listed: readonly unknown[], root: string): Promise<unknown[]> {
  const entities = new Set(listed.filter((one) => typeof one !== 'string'));
  for (const file of await filesMatching(listed, root))
    for (const value of await exportsOf(file)) if (isEntity(value)) entities.add(value);
  return [...entities];
}

/** The files of a list's patterns, in the order in which the app's TypeORM would load them. */
export async function filesMatching(listed: readonly unknown[], root: string): Promise<string[]> {
  const files: string[] = [];
  for (const written of listed.filter((one) => typeof one === 'string')) {
    const pattern = process.platform === 'win32' ? written.replaceAll('\\', '/') : written;
    const found = await findFiles(root, pattern);
    const listing = await typeormListing(resolve(root, pattern));
    const placeOf = (file: string): number => listing.indexOf(`${file},`);
    const code = found.filter((file) => CODE.test(file)).sort();
    files.push(...code.sort((a, b) => placeOf(a) - placeOf(b)));
  }
  return [...new Set(files)];
}

/**
 * The order decides between equal timestamps, and TypeORM 0.3 and 1 list a folder in opposite
 * ones. Given no extension to load, its loader only logs the files that it found.
 */
async function typeormListing(pattern: string): Promise<string> {
  let listing = '';
  const logger = { log: (_level: string, text: string): void => void (listing = text) };
  await importClassesFromDirectories(logger as Logger, [pattern], []);
  return listing.replace(/"$/, ',');
}

function isEntity(value: unknown): boolean {
  return (
    InstanceChecker.isEntitySchema(value) ||
    getMetadataArgsStorage().tables.some(({ target }) => target === value)
  );
}
