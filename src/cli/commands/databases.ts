import { relative } from 'node:path';
import type { Prepared } from '../../tasks/databases/databases';
import type { Located } from '../../tasks/databases/environment-guard';
import type { DatabaseResult } from '../../tasks/task';
import type { Command } from '../command';
import { counted } from '../output/names';
import { place } from '../output/place';
import { describeMigrated, MIGRATOR_FLAGS, migratorOptions } from './migrations';

export const DATABASE_COMMANDS: readonly Command[] = [
  {
    name: 'db:create',
    summary: 'create the databases that do not exist',
    examples: ['db:create', 'db:create:shard_one'],
    run: (call) =>
      call.perform<{ created: boolean }>({
        task: (tasks, source, options) => tasks.createDatabases(source, options),
        describe: ({ created }) => (created ? 'created' : 'already there'),
      }),
  },
  {
    name: 'db:drop',
    summary: 'drop the databases',
    examples: ['db:drop --env test', 'db:drop:shard_one'],
    run: (call) =>
      call.perform<Located & { dropped: boolean }>({
        task: (tasks, source, options) => tasks.dropDatabases(source, options),
        describe: (result) => `${result.dropped ? 'dropped' : 'not there:'} ${place(result)}`,
      }),
  },
  preparing('db:prepare', 'prepareDatabases', 'create, load, migrate and seed, as far as needed'),
  preparing('db:setup', 'setupDatabases', 'as db:prepare, and always seed'),
  preparing('db:reset', 'resetDatabases', 'drop, then set up'),
  {
    name: 'db:environment:set',
    summary: "make the databases say that they are this environment's",
    examples: ['db:environment:set --env production', 'db:environment:set --env staging --force'],
    run: (call) =>
      call.perform<Located & { environment: string }>({
        task: (tasks, source, options) => tasks.setEnvironment(source, options),
        describe: (result) => `${place(result)} is ${result.environment}'s`,
      }),
  },
  {
    name: 'db:seed',
    summary: 'run db/seeds on the databases that take seeds',
    examples: ['db:seed', 'db:seed --app src/db/app.ts'],
    run: (call) =>
      call.perform<{ seeded: boolean }>({
        task: (tasks, source, options) => tasks.seed(source, options),
        describe: ({ seeded }) =>
          seeded ? 'seeded' : 'not seeded: seeds is off, or there is no db/seeds file',
      }),
  },
  {
    name: 'db:schema:dump',
    summary: "write each group's schema to a file, with pg_dump",
    examples: ['db:schema:dump', 'db:schema:dump:shard_one'],
    run: (call) =>
      call.perform<{ file: string }>({
        task: (tasks, source, options) => tasks.dumpSchema(source, options),
        describe: ({ file }) => (file ? `dumped to ${relative('.', file)}` : 'no dump'),
      }),
  },
  {
    name: 'db:schema:load',
    summary: "load the group's dump, and record its migrations",
    examples: ['db:schema:load --env test'],
    run: (call) =>
      call.perform<Located & { file: string }>({
        task: (tasks, source, options) => tasks.loadSchema(source, options),
        describe: ({ file, ...where }) =>
          file ? `loaded ${relative('.', file)} into ${place(where)}` : 'no dump',
      }),
  },
];

function preparing(
  name: string,
  task: 'prepareDatabases' | 'setupDatabases' | 'resetDatabases',
  summary: string,
): Command {
  return {
    name,
    summary,
    flags: MIGRATOR_FLAGS,
    examples: [name, `${name} --env test`],
    run: (call) =>
      call.perform<Prepared>({
        task: (tasks, source, options) =>
          tasks[task](source, { ...options, ...migratorOptions(call) }),
        describe: describePrepared,
      }),
  };
}

function describePrepared(result: DatabaseResult<Prepared>): string {
  const { created, loaded, isolated, seeded } = result;
  if (created === undefined) return `dropped with its directory: ${place(result)}`;
  return [
    result.server && `reset ${place(result)}`,
    created && 'created',
    loaded && 'loaded the dump',
    describeMigrated(result),
    isolated && `${counted(isolated.length, 'table')} isolated`,
    seeded && 'seeded',
  ]
    .filter(Boolean)
    .join('; ');
}
