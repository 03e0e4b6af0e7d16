import type { ConnectionHandler } from 'connects-to';
import { createPrismaClient } from 'connects-to/prisma';
import { ApplicationRecord, RegionRecord } from '../connection-classes';
import { PrismaClient as CatalogueClient } from './generated/catalogue/client';
import { PrismaClient as RegionClient } from './generated/region/client';

/** One client for each schema in prisma/, whatever the number of replicas and shards. */
export function createClients(handler: ConnectionHandler) {
  return {
    catalogue: createPrismaClient(handler, ApplicationRecord, CatalogueClient),
    region: createPrismaClient(handler, RegionRecord, RegionClient),
  };
}

export type Clients = ReturnType<typeof createClients>;
