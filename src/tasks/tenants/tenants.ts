import limitTo from 'p-limit';
import type { Client } from 'pg';
import type { ConnectionHandler } from '../../connections/connection-handler';
import type { Template } from '../../connections/directory';
import { checkFlag } from '../../arguments';
import type { ConnectionClass } from '../../context/connection-class';
import { currentFrame, runInFrame } from '../../context/frame';
import type { Key } from '../../context/key';
import { ConfigurationError, ConnectsToError, quoteName } from '../../errors';
import {
  checkEnvironment,
  readEnvironment,
  TENANT_SCHEMAS,
  type Loss,
} from '../../postgres/environment-record';
import { deleteKey, insertShard, lockKind, nameTaken } from '../../directory/store/database-store';
import { checkedName, DEFAULT_KIND, nameFor, storableKey } from '../../directory/names';
import { tenantLock } from '../../directory/store/tables';
import {
  checkedTemplate,
  checkNotConfigured,
  taskConfigOf,
  type ShardSite,
} from '../../directory/template';
import { tryLock, unlock, withLock } from '../admin/advisory-lock';
import { askOn, inTransaction } from '../admin/client';
import { configuredHome } from '../admin/home-schema';
import { checkDroppable, dropDatabase, dropSchema, exists } from '../databases/database-server';
import { locate, lossOf, type Located } from '../databases/environment-guard';
import { claimDatabase } from '../databases/environment-recorder';
import { accessFor, buildTenant, type Built } from './tenant-builder';
import { directoryTask, type DirectoryTask } from '../directory-task';
import type { Script } from '../scripts';
import type { TaskOptions } from '../task';

/** What a new tenant's database or schema is made from. */
export interface CreateTenantOptions extends Pick<TaskOptions, 'root' | 'entities' | 'dataSource'> {
  /** The configured entry whose server, settings and migrations the tenant gets. */
  readonly template: Template;
  /** Make a schema in the template's database, and not a database. */
  readonly schema?: boolean | undefined;
  /**
   * The name of the shard, and of its database or schema. By default made from the template and the
   * key.
   */
  readonly name?: string | undefined;
  /** Runs before anyone else can reach the tenant, after `db/seeds` if the template has `seeds`. */
  readonly seed?: Script | undefined;
}

/** Where `createTenant` put a key, and what it ran there. */
export interface CreatedTenant extends Built {
  readonly key: string;
  readonly shard: string;
  /** False if the key already had a shard, which is left as it is. */
  readonly created: boolean;
}

interface OwnShard extends ShardSite {
  readonly tenant: string;
  readonly state: 'creating' | 'ready' | 'destroying';
}

const OWN_SHARDS =
  'SELECT jsonb_strip_nulls(to_jsonb(shards)) AS row FROM connects_to.shards WHERE kind = $1';

/** Each tenant's set-up holds two connections outside any pool's budget. */
const inTurn = limitTo(4);

/**
 * Gives a key a database or a schema of its own, migrated and seeded. Only then can it be looked up.
 *
 * @example
 * ```ts
 * await createTenant(handler, ShardRecord, 'acme', { template: { writing: 'tenants' } });
 * ```
 */
export async function createTenant(
  handler: ConnectionHandler,
  connectionClass: ConnectionClass,
  tenantKey: Key,
  options: CreateTenantOptions,
): Promise<CreatedTenant> {
  const run = directoryTask('tenants:create', handler, connectionClass, options, [
    'template',
    'schema',
    'name',
    'seed',
  ]);
  const key = storableKey(tenantKey);
  const site = siteFor(run, key, options);
  const config = taskConfigOf(run.task.topology, site);
  const { kind } = run.store;

  return await withTenant(run, key, async (client) => {
    const ask = askOn(client);
    const placedOn = async (): Promise<string | undefined> =>
      (await ask('SELECT shard FROM connects_to.keys WHERE kind = $1 AND key = $2', [kind, key]))[0]
        ?.shard as string | undefined;
    // An existing database or schema is refused, since undoing a failed creation would drop it.
    const isTaken =
      (await placedOn()) === undefined &&
      (await exists(config, site.schema, accessFor(run.task.topology, site)));
    const shard = await inTransaction(client, async () => {
      await lockKind(ask, kind);
      const known = await placedOn();
      if (known !== undefined) return known;
      if (isTaken) throw nameTaken(site.name, site.schema ? 'a schema' : 'a database');
      await insertShard(ask, kind, { ...site, open: false, weight: 1 }, key);
      return undefined;
    });
    if (shard !== undefined) return { key, shard, created: false, applied: [], seeded: false };

    let built: Awaited<ReturnType<typeof buildTenant>>;
    try {
      built = await buildTenant(run, client, key, site, options.seed);
      if (site.schema === undefined) {
        const directory = directoryNameOf(run);
        const claim = { env: config.env, schema: configuredHome(config), directory };
        await run.task.withClient(config, (own) => claimDatabase(own, claim));
      }
    } catch (error) {
      // If this fails too, the next run finds the record.
      await drop(run, client, site, { isJustMade: true }).catch(() => {});
      throw error;
    }
    await inTransaction(client, async () => {
      await lockKind(ask, kind);
      await ask("UPDATE connects_to.shards SET state = 'ready' WHERE kind = $1 AND name = $2", [
        kind,
        site.name,
      ]);
      await ask('INSERT INTO connects_to.keys (kind, key, shard) VALUES ($1, $2, $3)', [
        kind,
        key,
        site.name,
      ]);
    });
    run.link.changed({ key });
    await built.whenReady();
    return { key, shard: site.name, created: true, applied: built.applied, seeded: built.seeded };
  });
}

/**
 * Forgets a key, and drops the database or schema that `createTenant` made for it. On a shard that
 * it shares, its rows stay. In production it needs `force`. A tenant that says it belongs to another
 * directory, or to production while this is not, is refused even so.
 *
 * @example
 * ```ts
 * const { dropped } = await destroyTenant(handler, ShardRecord, 'acme');
 * ```
 */
export async function destroyTenant(
  handler: ConnectionHandler,
  connectionClass: ConnectionClass,
  tenantKey: Key,
  options: Pick<TaskOptions, 'force'> = {},
): Promise<{ key: string; removed: boolean; dropped: boolean } & Partial<Located>> {
  const run = directoryTask('tenants:destroy', handler, connectionClass, options, []);
  const key = storableKey(tenantKey);
  run.task.checkDestructive();
  const { task, store } = run;
  const { kind } = store;

  return await withTenant(run, key, async (client, unfinished) => {
    // Checked before the key is removed, since any later run drops a tenant that is marked for
    // destruction.
    const [made] = await askOn(client)(`${OWN_SHARDS} AND tenant = $2`, [kind, key]);
    const site = made?.row as OwnShard | undefined;
    if (site) await checkDroppable(tenantLoss(run, site), accessFor(task.topology, site));
    const directory = await readEnvironment(askOn(client));
    checkEnvironment(directory, lossOf(task, store.database.config, 'schema'));

    const [removed, own] = await inTransaction(client, async (ask) => {
      await lockKind(ask, kind);
      const wasKnown = await deleteKey(ask, kind, key);
      const [found] = await ask(`${OWN_SHARDS} AND tenant = $2`, [kind, key]);
      const shard = found?.row as (OwnShard & { keys: number }) | undefined;
      if (shard?.keys) {
        throw new ConnectsToError(
          'TENANT_NOT_ALONE',
          `${shard.keys} other keys live on ${quoteName(shard.name)}, which was made for this one. Move or remove them first.`,
        );
      }
      if (shard) await markDestroying(client, kind, shard);
      return [wasKnown, shard] as const;
    });
    run.link.changed({ key });
    if (own) await drop(run, client, own);
    const gone = own ?? unfinished;
    const place = gone && locate(task, taskConfigOf(task.topology, gone), gone.schema);
    return { key, removed, dropped: gone !== undefined, ...place };
  });
}

function siteFor(
  { task, store }: DirectoryTask,
  key: string,
  options: CreateTenantOptions,
): ShardSite {
  checkFlag(task.name, 'schema', options.schema);
  if (options.seed !== undefined && typeof options.seed !== 'function')
    throw new ConfigurationError(`${task.name}: seed must be a function.`);
  const template = checkedTemplate(task.topology, options.template);
  const { database } = taskConfigOf(task.topology, { name: '', template }).address;
  const prefix = store.kind === DEFAULT_KIND ? database : `${database}_${store.kind}`;
  const name = checkedName("A tenant's name", options.name ?? nameFor(prefix, key));
  checkNotConfigured(task.topology, name);
  return { name, template, ...(options.schema ? { schema: name } : { database: name }) };
}

/**
 * Runs under the tenant's lock, after cleaning up any tenant that a crash left half created or half
 * destroyed.
 */
async function withTenant<T>(
  run: DirectoryTask,
  key: string,
  work: (client: Client, unfinished: ShardSite | undefined) => Promise<T>,
): Promise<T> {
  const { kind } = run.store;
  const locked = (client: Client): Promise<T> =>
    withLock(
      client,
      tenantLock(kind, key),
      `Another run for the key ${quoteName(key)}`,
      async () => {
        const unfinished = async (tenant?: string): Promise<OwnShard[]> =>
          (
            await askOn(client)(
              `${OWN_SHARDS} AND state <> 'ready' AND tenant = coalesce($2, tenant)`,
              [kind, tenant],
            )
          ).map(({ row }) => row as OwnShard);
        const [own] = await unfinished(key);
        if (own) await drop(run, client, own);
        for (const { tenant } of await unfinished()) {
          if (!(await tryLock(client, tenantLock(kind, tenant)))) continue;
          // Its creator may have finished since the list was read. A failure to clean up another
          // tenant must not stop this one.
          for (const left of await unfinished(tenant))
            await drop(run, client, left).catch(() => {});
          await unlock(client, tenantLock(kind, tenant));
        }
        return await work(client, own);
      },
    );
  const caller = currentFrame();
  return await inTurn(async () => {
    // The install is queued too, or a burst of sign-ups would take the connections that look-ups
    // need. A queued job inherits the previous job's async context, so the caller's is restored.
    await runInFrame(caller, run.install);
    const config = await run.sessionConfig();
    return await runInFrame(undefined, () => run.task.withOwnSession(config, locked));
  });
}

// The first statement also proves that this session still holds the tenant's lock.
async function drop(
  run: DirectoryTask,
  client: Client,
  site: ShardSite,
  { isJustMade = false } = {},
): Promise<void> {
  const { task, store, link } = run;
  await markDestroying(client, store.kind, site);
  link.changed({ shard: site.name });
  const loss = tenantLoss(run, site);
  await (site.schema === undefined
    ? dropDatabase(loss, { ...accessFor(task.topology, site), disconnects: true })
    : dropSchema(loss.config, site.schema, isJustMade ? undefined : loss));
  await client.query('DELETE FROM connects_to.shards WHERE kind = $1 AND name = $2', [
    store.kind,
    site.name,
  ]);
}

function tenantLoss(run: DirectoryTask, site: ShardSite): Loss {
  const { name, topology, options } = run.task;
  const isSchema = site.schema !== undefined;
  return {
    task: name,
    config: taskConfigOf(topology, site),
    schemas: isSchema ? [TENANT_SCHEMAS] : undefined,
    tenantOf: { directory: isSchema ? undefined : directoryNameOf(run) },
    force: options.force ?? false,
  };
}

/**
 * The name of the directory's database, as reported to the session that holds the tenant's lock.
 */
function directoryNameOf({ task, store }: DirectoryTask): string | undefined {
  return task.identities.of(store.database.config)?.databaseName;
}

async function markDestroying(client: Client, kind: string, { name }: ShardSite): Promise<void> {
  await client.query(
    "UPDATE connects_to.shards SET state = 'destroying' WHERE kind = $1 AND name = $2",
    [kind, name],
  );
}
