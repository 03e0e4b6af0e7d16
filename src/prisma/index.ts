import { ConnectionHandler } from '../connections/connection-handler';
import type { RoleManager } from '../connections/role-manager';
import { checkClass, type ConnectionClass } from '../context/connection-class';
import { ConfigurationError } from '../errors';
import { Router } from '../routing/router';
import { routedAdapter, withoutSchema, withSchemaOf } from './adapter';
import { batchByRoute } from './batches';
import { routedClient } from './client';
import { Internals } from './internals';

type LogLevel = 'query' | 'info' | 'warn' | 'error';

/** Prisma's own options, without those that say where the database is. */
export interface PrismaOptions {
  adapter?: never;
  accelerateUrl?: never;
  log?: (LogLevel | { level: LogLevel; emit: 'stdout' | 'event' })[];
  errorFormat?: 'pretty' | 'colorless' | 'minimal';
  [option: string]: unknown;
}

/** One client, with the generated types, for all roles and shards of a connection class. */
export function createPrismaClient<Client extends object, const Options extends PrismaOptions = {}>(
  handler: ConnectionHandler,
  connectionClass: ConnectionClass,
  PrismaClient: new (options: Options & { adapter: never }) => Client,
  options?: Options,
): Client {
  const topology = ConnectionHandler.topologyOf('createPrismaClient', handler);
  checkClass('createPrismaClient', connectionClass);
  if (typeof PrismaClient !== 'function') {
    throw new ConfigurationError(
      'createPrismaClient takes the generated class PrismaClient, not a client.',
    );
  }
  if (options?.adapter !== undefined || options?.accelerateUrl !== undefined) {
    throw new ConfigurationError(
      'createPrismaClient takes no adapter or accelerateUrl: connections come from the handler.',
    );
  }
  const router = new Router(topology, { subject: connectionClass, render: withSchemaOf });
  const managerOf = (): RoleManager => router.managerOf(connectionClass);
  managerOf();

  const adapter = routedAdapter(router);
  const client = new PrismaClient({ ...options, adapter } as never);
  const internals = new Internals(client, adapter);
  batchByRoute(internals, managerOf);
  internals.passOurErrors();
  internals.editLoggedQueries(withoutSchema);
  for (const { schema, name } of internals.tables) router.addTable(schema, name, connectionClass);
  return routedClient(client, managerOf);
}
