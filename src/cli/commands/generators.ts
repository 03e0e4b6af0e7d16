import type { Command } from '../command';

export const GENERATOR_COMMANDS: readonly Command[] = [
  {
    name: 'init',
    summary: 'write a first configuration: a primary and two shards',
    flags: [
      {
        usage: '--orm <name>',
        help: 'default: the one in package.json',
        choices: ['typeorm', 'prisma'],
      },
    ],
    examples: ['init', 'init --orm prisma'],
    run: (call) =>
      (require('../generators/init') as typeof import('../generators/init')).init(call),
  },
  {
    name: 'generate migration',
    arguments: '<name>',
    summary: 'write a migration: empty, or from the entities of --app',
    flags: [
      { usage: '--empty', help: 'do not compare the entities with the database' },
      { usage: '--dir <folder>', help: "default: the first of the database's migrations_paths" },
    ],
    examples: [
      'generate migration AddOrders --database shard_one',
      'generate migration AddOrders --database shard_one --app src/db/app.ts',
    ],
    run: (call) =>
      (
        require('../generators/migration') as typeof import('../generators/migration')
      ).generateMigration(call),
  },
  {
    name: 'generate entity',
    arguments: '<name>',
    summary: "write a TypeORM entity that extends a database's connection class",
    flags: [
      { usage: '--parent <class>', help: 'the class to extend' },
      { usage: '--dir <folder>', help: 'default: src/entities' },
    ],
    examples: [
      'generate entity Order --database shard_one',
      'generate entity Dog -d animals --parent Pet',
    ],
    run: (call) =>
      (require('../generators/entity') as typeof import('../generators/entity')).generateEntity(
        call,
      ),
  },
];
