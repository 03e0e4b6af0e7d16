import { ConfigurationError } from '../errors';
import type { Ask } from '../postgres/maintenance';
import { digestOf } from '../sharding/strategy';

export const CHANNEL = 'connects_to_directory';
/** The first half of each advisory lock of the library's own. */
const LOCKS = { install: 0x63747001, tenant: 0x63747002 } as const;

/** Held by whoever creates, destroys or moves a tenant. */
export function tenantLock(kind: string, key: string): [number, number] {
  return [LOCKS.tenant, digestOf(`${kind}/${key}`).readUInt32BE() >>> 1];
}

/** Each step takes the tables to the next version. A step that has been released never changes. */
const DIRECTORY = [
  `CREATE TABLE connects_to.kinds (
     kind text PRIMARY KEY,
     ttl float8 NOT NULL DEFAULT 10
   );
   CREATE TABLE connects_to.shards (
     kind text NOT NULL REFERENCES connects_to.kinds,
     name text COLLATE "C" NOT NULL,
     open boolean NOT NULL DEFAULT true,
     weight float8 NOT NULL DEFAULT 1 CHECK (weight > 0),
     keys bigint NOT NULL DEFAULT 0,
     template jsonb,
     database text,
     schema text,
     tenant text COLLATE "C",
     state text NOT NULL DEFAULT 'ready' CHECK (state IN ('creating', 'ready', 'destroying')),
     PRIMARY KEY (kind, name)
   );
   CREATE UNIQUE INDEX ON connects_to.shards (name) WHERE template IS NOT NULL;
   CREATE UNIQUE INDEX ON connects_to.shards (kind, tenant);
   CREATE TABLE connects_to.keys (
     kind text NOT NULL,
     key text COLLATE "C" NOT NULL,
     shard text COLLATE "C" NOT NULL,
     placed_at timestamptz NOT NULL DEFAULT now(),
     PRIMARY KEY (kind, key),
     FOREIGN KEY (kind, shard) REFERENCES connects_to.shards
   );
   CREATE INDEX ON connects_to.keys (kind, shard, key);
   CREATE TABLE connects_to.deployed (paths text PRIMARY KEY, migrations text[] NOT NULL);

   CREATE FUNCTION connects_to.count_keys() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
     UPDATE connects_to.shards SET keys = keys + count * TG_ARGV[0]::int
       FROM (SELECT kind, shard, count(*) FROM changed GROUP BY 1, 2) counted
      WHERE (shards.kind, name) = (counted.kind, shard);
     RETURN NULL;
   END $$;
   CREATE TRIGGER added AFTER INSERT ON connects_to.keys REFERENCING NEW TABLE AS changed
     EXECUTE FUNCTION connects_to.count_keys('1');
   CREATE TRIGGER arrived AFTER UPDATE ON connects_to.keys REFERENCING NEW TABLE AS changed
     EXECUTE FUNCTION connects_to.count_keys('1');
   CREATE TRIGGER departed AFTER UPDATE ON connects_to.keys REFERENCING OLD TABLE AS changed
     EXECUTE FUNCTION connects_to.count_keys('-1');
   CREATE TRIGGER removed AFTER DELETE ON connects_to.keys REFERENCING OLD TABLE AS changed
     EXECUTE FUNCTION connects_to.count_keys('-1');

   CREATE FUNCTION connects_to.announce() RETURNS trigger LANGUAGE plpgsql AS $$ BEGIN
     PERFORM pg_notify('${CHANNEL}',
       json_build_object('kind', OLD.kind, TG_ARGV[0], to_jsonb(OLD) ->> TG_ARGV[1])::text);
     RETURN NULL;
   END $$;
   CREATE TRIGGER announce AFTER UPDATE OR DELETE ON connects_to.keys
     FOR EACH ROW EXECUTE FUNCTION connects_to.announce('key', 'key');
   CREATE TRIGGER announce AFTER UPDATE OF name, template, database, schema, state OR DELETE ON connects_to.shards
     FOR EACH ROW EXECUTE FUNCTION connects_to.announce('shard', 'name')`,
];

/** Runs in the caller's transaction. Tables that are up to date need no right to create. */
export async function installDirectory(ask: Ask, database: string): Promise<void> {
  if ((await directoryVersion(ask, database)) === DIRECTORY.length) return;
  await ask('SELECT pg_advisory_xact_lock($1, 0)', [LOCKS.install]);
  const version = await directoryVersion(ask, database);
  if (!(await ask("SELECT FROM pg_namespace WHERE nspname = 'connects_to'"))[0])
    await ask('CREATE SCHEMA connects_to');
  await ask(
    'CREATE TABLE IF NOT EXISTS connects_to.versions (name text PRIMARY KEY, version int NOT NULL)',
  );
  for (const step of DIRECTORY.slice(version)) await ask(step);
  await ask(
    `INSERT INTO connects_to.versions VALUES ('directory', $1)
         ON CONFLICT (name) DO UPDATE SET version = excluded.version`,
    [DIRECTORY.length],
  );
}

/** It is 0 where there is no directory. */
export async function directoryVersion(ask: Ask, database: string): Promise<number> {
  // The catalogue itself, since a session's cache may not show what another has just committed.
  const [table] = await ask(
    `SELECT FROM pg_class JOIN pg_namespace n ON n.oid = relnamespace
      WHERE nspname = 'connects_to' AND relname = 'versions'`,
  );
  if (!table) return 0;
  const [row] = await ask("SELECT version FROM connects_to.versions WHERE name = 'directory'");
  const version = Number(row?.version ?? 0);
  if (version <= DIRECTORY.length) return version;
  throw new ConfigurationError(
    `The directory in ${database} has version ${version}, and this release knows up to ${DIRECTORY.length}. Upgrade connects-to.`,
  );
}
