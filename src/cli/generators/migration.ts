import { existsSync, readdirSync, statSync } from 'node:fs';
import { basename, dirname, extname, join } from 'node:path';
import picomatch from 'picomatch';
import { ConfigurationError, ConnectsToError } from '../../errors';
import type { Call, Outcome } from '../call';
import type { Changes } from './entity-changes';
import { pascalCase, Project, wordsOf, writeNew } from './project';
import { targetOf, warnOfStrangers } from './target';

const PRISMA_SQL =
  '-- To make this reversible, put the SQL that undoes it in down.sql, beside this file.\n';

export async function generateMigration(call: Call): Promise<Outcome> {
  const words = wordsOf(call.arguments[0] ?? '');
  const project = new Project();
  const target = await targetOf('generate migration', call, project);
  const { app } = await call.setup();
  const [path = '.'] = target.paths;
  const folder = call.flag('dir') ?? folderOf(path);
  if (!call.flag('dir')) await warnOfStrangers(target);
  const existing = existsSync(folder) ? readdirSync(folder).toSorted() : [];

  let file: string;
  let text = PRISMA_SQL;
  if (isPrisma(folder, existing, project)) {
    const name = `${prismaStamp(existing)}_${words.join('_').toLowerCase()}`;
    file = join(folder, name, 'migration.sql');
  } else {
    const compares = app && (app.entities ?? app.dataSource) && !call.flag('empty');
    const changes = compares
      ? await (require('./entity-changes') as typeof import('./entity-changes')).changesOf(
          app,
          target,
        )
      : { up: [], down: [] };
    const stamp = typeormStamp(existing);
    const type = extensionOf(call.flag('dir') ? '' : path, existing);
    const isEsm = type === '.mjs' || (type === '.js' && project.isEsm);
    file = join(folder, `${stamp}-${pascalCase(words)}${type}`);
    text = typeormSource(
      pascalCase(words) + stamp,
      changes,
      type.endsWith('ts') ? 'ts' : isEsm ? 'esm' : 'cjs',
    );
  }
  if (!writeNew(file, text)) throw new ConnectsToError('FILE_EXISTS', `${file} exists. Try again.`);
  const result = { name: target.config.name, ok: true, file };
  return { report: { ok: true, databases: [result] }, lines: () => [`created  ${file}`] };
}

function folderOf(path: string): string {
  const folder = picomatch.scan(path).base || '.';
  if (/(^|\/)(dist|build)(\/|$)/.test(folder)) {
    throw new ConfigurationError(
      `${path} looks like a compiler's output, which the next build would replace. Name the folder of its sources with --dir.`,
    );
  }
  return statSync(folder, { throwIfNoEntry: false })?.isFile() ? dirname(folder) : folder;
}

function isPrisma(folder: string, existing: readonly string[], project: Project): boolean {
  const isTheirs = (name: string): boolean =>
    name === 'migration_lock.toml' || existsSync(join(folder, name, 'migration.sql'));
  if (existing.some(isTheirs)) return true;
  if (existing.some((name) => /\.[cm]?[jt]s$/.test(name))) return false;
  return folder.split(/[\\/]/).includes('prisma') || project.orms.join() === 'prisma';
}

/** Both stamps sort after every other migration's, even one from a clock that runs ahead. */
function typeormStamp(existing: readonly string[]): number {
  return Math.max(
    Date.now(),
    ...existing.map((name) => Number(/^\d{13}(?!\d)/.exec(name)?.[0] ?? 0) + 1),
  );
}

function prismaStamp(existing: readonly string[]): number {
  const now = Number(new Date().toISOString().replace(/\D/g, '').slice(0, 14));
  return Math.max(now, ...existing.map((name) => Number(/^\d{14}(?!\d)/.exec(name)?.[0] ?? 0) + 1));
}

/** That of the newest migration, else one that the pattern would find. */
function extensionOf(path: string, existing: readonly string[]): string {
  const newest = existing.findLast((name) => /^\d.*(?<!\.d)\.[cm]?[jt]s$/.test(name));
  if (newest) return extname(newest);
  return /\.[cm]?[jt]s$/.exec(basename(path))?.[0] ?? '.ts';
}

function typeormSource(name: string, { up, down }: Changes, kind: 'ts' | 'esm' | 'cjs'): string {
  const signature = kind === 'ts' ? '(queryRunner: QueryRunner): Promise<void>' : '(queryRunner)';
  const body = (calls: readonly string[]): string =>
    (calls.length > 0 ? calls : ['// await queryRunner.query(``);'])
      .map((line) => `    ${line}\n`)
      .join('');
  const members = `{
  name = '${name}';

  async up${signature} {
${body(up)}  }

  async down${signature} {
${body(down)}  }
}`;
  if (kind === 'esm') return `export class ${name} ${members}\n`;
  if (kind === 'cjs') return `module.exports = class ${name} ${members};\n`;
  return `import type { MigrationInterface, QueryRunner } from 'typeorm';

export class ${name} implements MigrationInterface ${members}
`;
}
