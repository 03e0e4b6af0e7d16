import { ConnectionHandler, ConnectsTo, loadConfigurations } from 'connects-to';
import { fetchSelector, fromSubdomain } from 'connects-to/http';
import { createPrismaClient } from 'connects-to/prisma';
import { cookies, headers } from 'next/headers';
import { PrismaClient } from './generated/client';

// Next.js evaluates this file for pages, for route handlers and after each edit. With a name, all
// the classes that it so makes are one.
const TenantRecord = ConnectsTo({
  name: 'tenants',
  shards: {
    acme: { writing: 'acme', reading: 'acme_replica' },
    globex: { writing: 'globex', reading: 'globex_replica' },
  },
})(class TenantRecord {});

function connect(): { handler: ConnectionHandler; prisma: PrismaClient } {
  const handler = new ConnectionHandler(loadConfigurations());
  return { handler, prisma: createPrismaClient(handler, TenantRecord, PrismaClient) };
}

const kept = globalThis as { database?: ReturnType<typeof connect> };
export const { handler, prisma } = (kept.database ??= connect());

export const connected = fetchSelector(handler, {
  // A real app also checks that the user belongs to the tenant.
  shardSelector: { resolve: fromSubdomain('localhost'), for: TenantRecord },
  databaseSelector: { secret: process.env.TOKEN_SECRET },
  headers,
  cookies,
});
