import { once } from 'node:events';
import { mkdirSync, writeFileSync } from 'node:fs';
import { createServer, type IncomingMessage } from 'node:http';
import type { AddressInfo } from 'node:net';
import { dirname, join } from 'node:path';
import type * as core from 'connects-to';
import type * as http from 'connects-to/http';
import type * as pg from 'connects-to/pg';
import type * as prisma from 'connects-to/prisma';
import type * as typeorm from 'connects-to/typeorm';
import type * as orm from 'typeorm';
import type { Server } from '../cluster';
import { LOOPBACK } from '../cluster/free-port';
import { PrismaClient } from '../prisma/generated/keyed/client';

/** The entries of the package: a release's when fixtures are captured, and today's in the tests. */
export interface Library {
  core: typeof core;
  http: typeof http;
  pg: typeof pg;
  prisma: typeof prisma;
  typeorm: typeof typeorm;
  orm: typeof orm;
}

export const SHARDS = ['one', 'two'] as const;
export const DATABASES = ['directory', ...SHARDS] as const;
export const SERVER_SETTINGS = { wal_level: 'logical', max_prepared_transactions: 5 };

export const NOTES = `
  CREATE TABLE notes (id int PRIMARY KEY, tenant int NOT NULL, text text, "parentId" int,
                      at timestamptz NOT NULL DEFAULT '2025-01-01Z');
  ALTER TABLE notes REPLICA IDENTITY FULL`;

/** Ties, nulls and microseconds, on both shards. `$1` is 0 on the first shard and 1 on the second. */
export const PAGED_NOTES = `
  INSERT INTO notes (id, tenant, text, at)
  SELECT n, $1::int, (ARRAY['a', 'Zürich', NULL])[n % 3 + 1],
         '2025-01-01Z'::timestamptz + n % 5 * interval '1 microsecond'
    FROM generate_series(1, 12) n WHERE n % 2 = $1::int`;

/** A group of TypeORM migrations in `public`, and one of Prisma's whose members share a database. */
const MIGRATIONS = {
  'db/migrate/1.js': `exports.M = class AddUsers1700000000001 {
    async up(runner) {
      await runner.query(\`CREATE TYPE mood AS ENUM ('glad', 'sad');
        CREATE TABLE users (id serial PRIMARY KEY, mood mood NOT NULL DEFAULT 'glad');
        CREATE SCHEMA audit; CREATE VIEW audit.moods AS SELECT mood FROM users\`);
    }
    async down() {}
  };`,
  'db/shards/20250101000000_add_orders/migration.sql':
    'CREATE TABLE orders (id serial PRIMARY KEY, total int CHECK (total > 0));',
};
export const DUMPS = ['structure.sql', 'shards_structure.sql'];

export function writeFiles(root: string, files: Record<string, string> = MIGRATIONS): void {
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(root, name)), { recursive: true });
    writeFileSync(join(root, name), text);
  }
}

/** Leaves a server with the app's databases, all empty. */
export async function emptyDatabases(server: Server): Promise<void> {
  for (const name of DATABASES) {
    await server.query(`DROP DATABASE IF EXISTS ${name} WITH (FORCE)`);
    await server.query(`CREATE DATABASE ${name}`);
  }
}

/** The part of a site, or of a token, that names a server and differs on each. */
export async function idsOf(server: Server, database: string) {
  const [row] = await server.query<{ system: string; oid: number }>(
    'SELECT system_identifier::text AS system, oid FROM pg_control_system(), pg_database WHERE datname = $1',
    [database],
  );
  return { system: BigInt(row?.system ?? 0), site: `${row?.system}.${row?.oid}` };
}

export function dumpConfigurations({ core }: Library, server: Server) {
  const member = (schema: string) => ({
    url: server.url('two'),
    schema_search_path: schema,
    migrations_paths: 'db/shards',
  });
  const test = { primary: server.url('one'), east: member('east'), west: member('west') };
  return new core.DatabaseConfigurations({ test }, { env: 'test', vars: {} });
}

export interface AppOptions {
  readonly primary: Server;
  readonly replica?: Server;
  /** More settings, by the name of their entry. */
  readonly more?: Record<string, core.DatabaseSettings>;
}

/** One process of an app with two shards and a directory. */
export function openApp(library: Library, { primary, replica, more = {} }: AppOptions) {
  const { core } = library;
  const test: Record<string, core.DatabaseSettings> = {};
  for (const database of DATABASES) {
    const entry = ({ host, port, username }: Server) => ({ host, port, username, database });
    test[database] = { ...entry(primary), ...more[database] };
    if (replica) {
      const name = `${database}_replica`;
      test[name] = { ...entry(replica), replica: true, ...more[name] };
    }
  }
  const rolesOf = (name: string) => ({
    writing: name,
    ...(replica && { reading: `${name}_replica` }),
  });
  const shards = Object.fromEntries(SHARDS.map((name) => [name, rolesOf(name)]));
  const Tenant = core.ConnectsTo({
    shards,
    shardBy: core.byDirectory({ database: 'directory' }),
    shardKey: 'tenant',
  })(class Tenant {});
  const handler = new core.ConnectionHandler(
    new core.DatabaseConfigurations({ test }, { env: 'test', vars: {} }),
  );
  /** A second set of keys in the same directory. */
  const regionClass = () =>
    core.ConnectsTo({
      shards,
      shardBy: core.byDirectory({ database: 'directory', kind: 'region' }),
    })(class Region {});
  return { handler, Tenant, regionClass, pool: library.pg.createPool(handler, Tenant) };
}

export type App = ReturnType<typeof openApp>;
export type Pager = (after?: string) => Promise<{ ids: number[]; next?: string | undefined }>;

/** A function for each ORM and order, which gives a page of the notes of both shards. */
export async function pagersOf(library: Library, app: App): Promise<Record<string, Pager>> {
  const { handler, Tenant } = app;
  const Note = library.core.ConnectsTo({
    shards: Object.fromEntries(SHARDS.map((name) => [name, { writing: name }])),
  })(
    new library.orm.EntitySchema<{ id: number; text: string; at: Date }>({
      name: 'Note',
      tableName: 'notes',
      columns: {
        id: { type: 'int', primary: true },
        text: { type: 'text', nullable: true },
        at: { type: 'timestamptz' },
      },
    }),
  );
  const dataSource = library.typeorm.createDataSource(handler, { entities: [Note] });
  const notes = library.typeorm.acrossShards((await dataSource.initialize()).getRepository(Note));
  const { note } = library.prisma.acrossShards(
    library.prisma.createPrismaClient(handler, Tenant, PrismaClient),
  );
  const take = 3;
  const pager =
    (page: (after?: string) => Promise<typeorm.Page<{ id: number }>>): Pager =>
    async (after) => {
      const { items, next } = await page(after);
      return { ids: items.map(({ id }) => id), next };
    };
  return {
    'TypeORM by id': pager((after) => notes.page({ take, after })),
    'TypeORM by text': pager((after) => notes.page({ order: { text: 'DESC' }, take, after })),
    'TypeORM by time': pager((after) => notes.page({ order: { at: 'ASC' }, take, after })),
    'Prisma by id': pager((after) => note.page({ take, after })),
    'Prisma by text': pager((after) => note.page({ orderBy: { text: 'desc' }, take, after })),
  };
}

/** Serves one request behind `databaseSelector`, with the JSON of what `work` gives. */
export async function requestOnce(
  selector: ReturnType<typeof http.databaseSelector<IncomingMessage>>,
  init: RequestInit,
  work: () => Promise<unknown>,
): Promise<{ headers: Headers; body: unknown }> {
  const server = createServer((request, response) =>
    selector(request, response, () => {
      void work()
        .catch(String)
        .then((value) => response.end(JSON.stringify(value ?? null)));
    }),
  ).listen(0, LOOPBACK);
  await once(server, 'listening');
  try {
    const { port } = server.address() as AddressInfo;
    const response = await fetch(`http://${LOOPBACK}:${port}`, init);
    return { headers: response.headers, body: await response.json() };
  } finally {
    server.close();
    server.closeAllConnections();
  }
}

/** A key as JSON can hold it. */
export type TaggedKey = readonly ['string' | 'number' | 'bigint' | 'date', string];

export function keyOf([kind, text]: TaggedKey): core.Key {
  if (kind === 'number') return Number(text);
  if (kind === 'bigint') return BigInt(text);
  return kind === 'date' ? new Date(text) : text;
}
