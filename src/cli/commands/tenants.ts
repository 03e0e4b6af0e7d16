import { listFlag, numberFlag, type Command, type Flag } from '../command';

/** How each command on a directory finds it. */
export const DIRECTORY_FLAGS: readonly Flag[] = [
  { usage: '--class <name>', help: 'with --app: the class, if several have a directory' },
  {
    usage: '--directory <database>',
    help: 'with no --app: its database (default: the one that has it)',
  },
  { usage: '--kind <name>', help: 'with no --app: the set of keys' },
];

export const TENANT_COMMANDS: readonly Command[] = [
  {
    name: 'tenants:create',
    arguments: '<key>',
    summary: 'place a key on a shard, or give it a database or schema of its own',
    flags: [
      { usage: '--shard <name>', help: 'place it there (default: the emptiest open shard)' },
      {
        usage: '--template <database>',
        help: 'create its database, with the settings of this entry',
      },
      listFlag('--reading <database>', 'a replica of the template'),
      { usage: '--schema', help: "create a schema in the template's database" },
      { usage: '--name <name>', help: 'of the new database or schema' },
      ...DIRECTORY_FLAGS,
    ],
    examples: ['tenants:create acme', 'tenants:create acme --template tenants'],
    run: (call) => (require('../tenants') as typeof import('../tenants')).create(call),
  },
  {
    name: 'tenants:list',
    summary: 'list the keys and their shards',
    flags: [
      { usage: '--shard <name>', help: 'only those on this shard' },
      numberFlag('--limit <count>', 'the most to list (default: all)'),
      ...DIRECTORY_FLAGS,
    ],
    examples: ['tenants:list', 'tenants:list --shard one --json'],
    run: (call) => (require('../tenants') as typeof import('../tenants')).list(call),
  },
  {
    name: 'tenants:locate',
    arguments: '<key>',
    summary: 'print the shard of a key',
    flags: DIRECTORY_FLAGS,
    examples: ['tenants:locate acme'],
    run: (call) => (require('../tenants') as typeof import('../tenants')).locate(call),
  },
  {
    name: 'tenants:destroy',
    arguments: '<key>',
    summary: 'forget a key, and drop the database or schema that was made for it',
    flags: DIRECTORY_FLAGS,
    examples: ['tenants:destroy acme'],
    run: (call) => (require('../tenants') as typeof import('../tenants')).destroy(call),
  },
  {
    name: 'shards:update',
    arguments: '<shard>',
    summary: 'open or close a shard to new keys, or set its weight',
    flags: [
      { usage: '--open', help: 'let it take new keys' },
      { usage: '--close', help: 'give it no new keys' },
      numberFlag('--weight <number>', "its share of keys, against the others'"),
      ...DIRECTORY_FLAGS,
    ],
    examples: ['shards:update one --close', 'shards:update three --weight 2'],
    run: (call) => (require('../tenants') as typeof import('../tenants')).updateShard(call),
  },
];
