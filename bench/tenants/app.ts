import { mkdirSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import {
  byDirectory,
  ConnectionHandler,
  ConnectsTo,
  DatabaseConfigurations,
  type DatabaseSettings,
} from 'connects-to';
import { createTenant } from 'connects-to/tasks';
import { generateClient } from '../../.ci/prisma-client';
import type { Server } from '../../test/cluster';
import { compileAlone } from '../plain-process';

const FOLDER = join(__dirname, '../generated/tenants');
export const PROBE = join(FOLDER, 'probe.js');
export const PRISMA_CLIENT = join(FOLDER, 'client');

/** Two sets of keys in one directory: those with a database each, and those that share four. */
export const OWN = { kind: 'own', shards: [] };
export const SHARED = { kind: 'shared', shards: ['one', 'two', 'three', 'four'] };

const VIEW = 'CREATE VIEW site AS SELECT current_database()::text AS name';
const MIGRATION = `exports.Site1700000000000 = class Site1700000000000 {
  up(runner) { return runner.query('${VIEW}'); }
  down(runner) { return runner.query('DROP VIEW site'); }
};`;
const PRISMA_SCHEMA = `
generator client {
  provider = "prisma-client-js"
  output   = "client"
}

datasource db {
  provider = "postgresql"
}

model site {
  name String @id
}
`;

export async function writeApp(): Promise<void> {
  mkdirSync(join(FOLDER, 'db/migrate'), { recursive: true });
  writeFileSync(join(FOLDER, 'db/migrate/1700000000000-Site.js'), MIGRATION);
  writeFileSync(join(FOLDER, 'site.prisma'), PRISMA_SCHEMA);
  await generateClient(join(FOLDER, 'site.prisma'));
  compileAlone(join(__dirname, 'probe.ts'), PROBE);
}

/** Every pool and budget has its defaults. */
export function databasesOn(server: Server): Record<string, DatabaseSettings> {
  const entries = ['tenant', ...SHARED.shards].map((name) => [name, { url: server.url(name) }]);
  return { primary: { url: server.url() }, ...Object.fromEntries(entries) };
}

export async function createTenants(server: Server, count: number): Promise<void> {
  await forEachKey(server, OWN, count, (handler, Class, key) =>
    createTenant(handler, Class, key, { template: 'tenant', name: `tenant_${key}`, root: FOLDER }),
  );
}

/** The shards take keys in turn, so that a probe knows where each belongs without holding a list. */
export async function placeKeys(server: Server, count: number): Promise<void> {
  const { shards } = SHARED;
  for (const name of shards) {
    await server.query(`CREATE DATABASE ${name}`);
    await server.query(VIEW, undefined, name);
  }
  await forEachKey(server, SHARED, count, (handler, Class, key, index) =>
    handler.directory(Class).place(key, { shard: shards[index % shards.length] }),
  );
}

const AT_ONCE = 500;

async function forEachKey(
  server: Server,
  { kind, shards }: typeof SHARED,
  count: number,
  work: (
    handler: ConnectionHandler,
    Class: abstract new () => object,
    key: string,
    index: number,
  ) => Promise<unknown>,
): Promise<void> {
  abstract class TenantRecord {}
  ConnectsTo({
    shards: Object.fromEntries(shards.map((name) => [name, { writing: name }])),
    shardBy: byDirectory({ database: 'primary', kind }),
  })(TenantRecord);
  const handler = new ConnectionHandler(
    new DatabaseConfigurations({ bench: databasesOn(server) }, { env: 'bench', vars: {} }),
  );
  const indexes = Array.from({ length: count }).keys();
  try {
    await Promise.all(
      Array.from({ length: AT_ONCE }, async () => {
        for (const index of indexes) await work(handler, TenantRecord, `t${index}`, index);
      }),
    );
  } finally {
    await handler.close();
  }
}
