import { listNames } from '../../../errors';
import { quotedTable } from '../../../postgres/names';
import type { DirectoryTask } from '../../directory-task';
import { isOfIsolation, shapeOf, type Shape } from '../../doctor/checks/schema-shape';
import { typeormTableList } from '../../migrations/record-tables';
import type { Side } from '../side';
import { nameOn, type TenantTable } from '../tenant-tables';
import type { MoveCheck } from './plan';

/** One side's objects that a move depends on, by their names. */
interface Facts {
  readonly structure: Shape;
  /** The policies and switches of each table and partition. */
  readonly rowSecurity: ReadonlyMap<string, Shape>;
  /** The policies whose roles include the app's user on this shard. */
  readonly binding: ReadonlySet<string>;
}

const ROW_SECURITY = /^(policy|isolation|(forced )?row security) /;

// Named as a shape names them, with no schema if it is the shard's own.
const WITH_PARTITIONS = `
  SELECT concat_ws('.', quote_ident(nullif(nspname, $2)), quote_ident(relname)) AS name
    FROM unnest($1::text[]) AS root, to_regclass(root) AS id,
         LATERAL (SELECT id UNION SELECT relid FROM pg_partition_tree(id)) AS tree (member)
    JOIN pg_class c ON c.oid = member JOIN pg_namespace n ON n.oid = relnamespace`;

const BINDING = `
  SELECT format('policy %I on %s', polname, concat_ws('.', quote_ident(nullif(nspname, $2)), quote_ident(relname))) AS name
    FROM pg_policy JOIN pg_class c ON c.oid = polrelid JOIN pg_namespace n ON n.oid = relnamespace
   WHERE 0 = ANY (polroles) OR EXISTS (
     SELECT FROM pg_roles login, unnest(array_remove(polroles, 0)) AS role
      WHERE rolname = coalesce($1, session_user) AND pg_has_role(login.oid, role, 'MEMBER'))`;

/** How a policy's definition ends in a shape. */
const ROLES = / \{[^{]*\}$/;

/** Indexes, triggers and functions may differ: they change no row that is copied. */
export const schemasCheck: MoveCheck = async ({ run, source, target, tables }) => {
  const [from, to] = await Promise.all([
    factsOf(run, source, tables),
    factsOf(run, target, tables),
  ]);
  const isSameGroup = source.config.migrationsPaths.join() === target.config.migrationsPaths.join();
  const structure = differences(from.structure, to.structure).filter((name) =>
    name.startsWith('type ')
      ? from.structure.has(name) && to.structure.has(name)
      : name !== 'the migrations' || isSameGroup,
  );
  const renamed: string[] = [];
  const rowSecurity = [...from.rowSecurity].flatMap(([table, own]) => {
    const other = to.rowSecurity.get(table);
    // Shards are isolated one at a time, so a target that is isolated before its source is allowed.
    const isIsolated = [...own.keys()].some(isOfIsolation);
    if (!other) return [];
    // Shards often have users of their own, and a policy then names each shard's.
    const isRenamed = (name: string): boolean =>
      !isOfIsolation(name) &&
      own.get(name)?.replace(ROLES, '') === other.get(name)?.replace(ROLES, '') &&
      from.binding.has(name) === to.binding.has(name);
    const found = differences(own, other).filter((one) => isIsolated || !isOfIsolation(one));
    renamed.push(...found.filter(isRenamed));
    return found.filter((one) => !isRenamed(one));
  });
  if (renamed.length > 0) {
    run.task.warn(
      'CONNECTS_TO_MOVE_POLICIES',
      `${source.shard} and ${target.shard} name different roles in ${listNames(renamed)}. That changes nothing for the writer's user. Check that any other user sees the rows that it should.`,
    );
  }
  const faults: [string[], string][] = [
    [structure, "Run db:migrate, or name a table that is not the tenants' in --skip."],
    [
      rowSecurity.filter((one) => !isOfIsolation(one)),
      'Give both the same row security, which decides who sees the rows.',
    ],
    [rowSecurity.filter(isOfIsolation), 'Run db:isolate.'],
  ];
  return faults.flatMap(([names, cure]) =>
    names.length > 0
      ? `${source.shard} and ${target.shard} differ in ${listNames(names)}. ${cure}`
      : [],
  );
};

function differences(one: Shape, other: Shape): string[] {
  const names = new Set([...one.keys(), ...other.keys()]);
  return [...names].filter((name) => one.get(name) !== other.get(name));
}

async function factsOf(
  { task, manager }: DirectoryTask,
  side: Side,
  tables: readonly TenantTable[],
): Promise<Facts> {
  const { client, config, home, ask } = side;
  const schemas = [...new Set([home, ...tables.flatMap(({ schema }) => schema ?? [])])];
  const typeormTables = await typeormTableList(client, task, config);
  const shape = await shapeOf(client, schemas, home, typeormTables);
  const quoted = await ask(
    "SELECT concat_ws('.', quote_ident(schema), quote_ident(name)) AS name FROM unnest($1::text[], $2::text[]) AS t (schema, name)",
    [tables.map(({ schema }) => schema), tables.map(({ name }) => name)],
  );
  const facts = new Map([...shape].filter(([object]) => object.startsWith('type ')));
  for (const name of quoted.map((row) => row.name as string)) {
    const objects = [...shape].filter(([object]) => object.startsWith(`column ${name}.`));
    for (const [object, definition] of objects) facts.set(object, definition);
    const constraints = [...shape].filter(
      ([object]) => object.startsWith('constraint ') && object.endsWith(` on ${name}`),
    );
    if (objects.length > 0)
      facts.set(
        `the constraints of ${name}`,
        constraints
          .map(([, text]) => text)
          .sort()
          .join(),
      );
  }
  facts.set('the encoding', (await ask('SHOW server_encoding'))[0]?.server_encoding as string);
  // Both shards must have the same migrations. A data migration does not show in the schema, and
  // would run on the moved rows twice or never.
  const records = [
    ...typeormTables.map((table) => [table, 'name'] as const),
    [{ schema: home, name: '_prisma_migrations' }, 'migration_name'] as const,
  ];
  const applied = new Set<unknown>();
  for (const [table, column] of records) {
    const name = quotedTable(table);
    if (
      !(
        await ask('SELECT FROM pg_attribute WHERE attrelid = to_regclass($1) AND attname = $2', [
          name,
          column,
        ])
      )[0]
    )
      continue;
    for (const row of await ask(`SELECT ${column} AS name FROM ${name}`)) applied.add(row.name);
    facts.set('the migrations', [...applied].map(String).sort().join());
  }
  const writer = manager.replicaSet(side.shard, await manager.findShard(side.shard), 'writing');
  const binding = await ask(BINDING, [writer.first.config.username ?? null, home]);
  return {
    structure: facts,
    rowSecurity: await rowSecurityOf(side, tables, shape),
    binding: new Set(binding.map(({ name }) => name as string)),
  };
}

async function rowSecurityOf(
  side: Side,
  tables: readonly TenantTable[],
  shape: Shape,
): Promise<Facts['rowSecurity']> {
  const objects = [...shape].filter(([object]) => ROW_SECURITY.test(object));
  const rows = await side.ask(WITH_PARTITIONS, [tables.map((one) => nameOn(side, one)), side.home]);
  return new Map(
    rows.map(({ name }) => [
      name as string,
      new Map(objects.filter(([object]) => object.endsWith(` on ${name as string}`))),
    ]),
  );
}
