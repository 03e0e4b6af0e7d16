import { escapeLiteral, type Client } from 'pg';
import { ConfigurationError, ConnectsToError, listNames, quoteName } from '../../../errors';
import type { History, Migration, MigrationSet, MigrationState, Run } from '../history';
import { homeSchema, searchFirst } from '../../admin/home-schema';
import { mayInsertRows } from '../inserted-rows';
import { inPrismaOrder, migrationNamed, readFolders, type PrismaFolder } from './files';
import { PRISMA_TABLE, PrismaRecords, type PrismaRecord } from './records';
import { ScriptRunner, type Ledger } from './runner';
import type { Script } from './script';
import type { RecordTable } from '../record-tables';

interface Job {
  readonly migration: Migration;
  readonly script: Script;
  readonly ledger: Ledger;
}

/** `files` are the absolute paths of each `migration.sql`. */
export async function loadPrismaMigrations(files: string[]): Promise<MigrationSet> {
  const folders = readFolders(files);
  return {
    migrations: [...folders.values()].map(({ migration }) => migration),
    orm: 'prisma',
    mayInsertRows: ({ name }) => folders.get(name)?.up.steps.flat().some(mayInsertRows) ?? true,
    historyOn: async (client, config) =>
      new PrismaHistory(
        client,
        config.name,
        new PrismaRecords(client, await homeSchema(client, config)),
        folders,
      ),
  };
}

class PrismaHistory implements History {
  constructor(
    private readonly client: Client,
    private readonly database: string,
    private readonly records: PrismaRecords,
    private readonly folders: ReadonlyMap<string, PrismaFolder>,
  ) {}

  get tables(): RecordTable[] {
    return [{ schema: this.records.schema, name: PRISMA_TABLE }];
  }

  async states(): Promise<MigrationState[]> {
    const states = new Map<string, MigrationState['state']>();
    for (const name of this.folders.keys()) states.set(name, 'pending');
    for (const { name, checksum, finishedAt } of (await this.records.read()) ?? []) {
      if (states.get(name) === 'failed') continue;
      const folder = this.folders.get(name);
      if (finishedAt === null) states.set(name, 'failed');
      else if (!folder) states.set(name, 'missing');
      else states.set(name, folder.matches(checksum) ? 'applied' : 'changed');
    }
    return [...states]
      .map(([name, state]) => ({ ...migrationNamed(name), state }))
      .sort(inPrismaOrder);
  }

  async up(migrations: readonly Migration[], run: Run): Promise<void> {
    if (migrations.length === 0) return;
    const jobs = migrations.map((migration) => {
      const { up: script, checksum } = this.#folder(migration);
      return { migration, script, ledger: this.records.applying(migration.name, checksum) };
    });
    const records = await this.records.read();
    if (records) {
      checkNoneFailed(records);
    } else {
      await this.records.checkSchemaEmpty(this.database);
      await this.records.create();
    }
    await this.#run(jobs, run);
  }

  async down(migrations: readonly Migration[], run: Run): Promise<void> {
    const records = (await this.records.read()) ?? [];
    checkNoneFailed(records);
    const jobs = migrations.map((migration) => {
      const { name } = migration;
      const folder = this.folders.get(name);
      if (!folder?.down) {
        const cure = folder ? `Write down.sql in ${folder.path}` : 'Restore its folder';
        throw new ConnectsToError(
          'IRREVERSIBLE_MIGRATION',
          `${name} has no down.sql, so nothing was rolled back. ${cure}, or undo it with a new migration.`,
        );
      }
      const ledger = this.records.undoing(records.filter((record) => record.name === name));
      return { migration, script: folder.down, ledger };
    });
    await this.#run(jobs, run);
  }

  async adopt(migrations: readonly Migration[]): Promise<void> {
    for (const migration of migrations) await this.resolve(migration, 'applied');
  }

  async resolve(migration: Migration, as: 'applied' | 'rolled-back'): Promise<void> {
    const { name } = migration;
    const records = await this.records.read();
    const own = records?.filter((record) => record.name === name) ?? [];
    const isFailed = own.some(({ finishedAt }) => finishedAt === null);
    if (as === 'rolled-back') {
      if (isFailed) return await this.records.markRolledBack(name);
      // Resolving a pending migration as rolled back is a no-op, so the command is safe to run on
      // every shard.
      if (own.length === 0) return;
      throw new ConfigurationError(
        `${name} did not fail here: it is applied (Prisma's P3012). To undo it, use db:rollback.`,
      );
    }
    if (own.length > 0 && !isFailed) {
      throw new ConfigurationError(
        `${name} is already recorded as applied (Prisma's P3008). Choose the databases that need it with --database.`,
      );
    }
    const { checksum } = this.#folder(migration);
    if (!records) await this.records.create();
    await this.records.markApplied(name, checksum);
  }

  async #run(jobs: readonly Job[], run: Run): Promise<void> {
    const path = await searchFirst(this.client, this.records.schema);
    // What one script sets must not reach the next: a baseline from pg_dump changes both of these.
    const reset = `SELECT pg_catalog.set_config('search_path', ${escapeLiteral(path)}, false),
      pg_catalog.set_config('lock_timeout', '${run.lockTimeoutMs}', false)`;
    for (const { migration, script, ledger } of jobs) {
      const finished = `${reset}; ${ledger.finished}`;
      await new ScriptRunner(this.client, this.database, run, migration.name, script, {
        ...ledger,
        finished,
      }).execute();
      run.done(migration);
    }
  }

  #folder({ name }: Migration): PrismaFolder {
    const folder = this.folders.get(name);
    if (folder) return folder;
    throw new ConfigurationError(
      `No migration's folder is named ${quoteName(name)}. There are: ${listNames(this.folders.keys())}.`,
    );
  }
}

function checkNoneFailed(records: readonly PrismaRecord[]): void {
  const failed = records.find(({ finishedAt }) => finishedAt === null);
  if (!failed) return;
  throw new ConnectsToError(
    'MIGRATION_UNFINISHED',
    `${failed.name} began and did not finish (Prisma's P3009). Look at the database, then run db:migrate:resolve ${failed.name} with --applied or --rolled-back.`,
  );
}
