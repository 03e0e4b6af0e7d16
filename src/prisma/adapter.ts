import { randomBytes } from 'node:crypto';
import { PrismaPg } from '@prisma/adapter-pg';
import { escapeIdentifier } from 'pg';
import { ConfigurationError } from '../errors';
import { currentFrame } from '../context/frame';
import type { Driver } from '../pg/driver';
import { routedPool } from '../pg/pool';
import { schemasOf } from '../postgres/search-path';
import type { Route } from '../routing/route';
import { BATCHES_READS } from './batches';

/**
 * Prisma writes one schema into every model's SQL, whatever the search path. It is given this one,
 * which each database replaces with its own. It is random, so that no text of a user's can match.
 */
const SCHEMA = `schema_${randomBytes(8).toString('hex')}`;
const QUALIFIER = `"${SCHEMA}".`;

type Adapter = Awaited<ReturnType<PrismaPg['connect']>>;
type PrismaTransaction = Awaited<ReturnType<Adapter['startTransaction']>>;

export function withoutSchema(sql: string): string {
  return sql.replaceAll(QUALIFIER, '');
}

export function withSchemaOf({ databases }: Route, sql: string): string {
  const { schema, first } = databases;
  const path = schema ? escapeIdentifier(schema.name) : first.config.schemaSearchPath;
  return sql.replaceAll(QUALIFIER, () => (path === undefined ? '"public".' : qualifierOf(path)));
}

// With several schemas, or with "$user", the server's own search decides.
function qualifierOf(searchPath: string): string {
  const [only, another] = schemasOf(searchPath);
  return only && !another && only !== '$user' ? `${escapeIdentifier(only)}.` : '';
}

/** Prisma's own adapter, so that every type converts as without us, on a pool that is routed. */
export function routedAdapter(driver: Driver): PrismaPg {
  const stream = (): never => {
    throw new ConfigurationError(
      'This @prisma/adapter-pg opened a connection past the router. Use version 6.19 or 7, or a newer connects-to.',
    );
  };
  const factory = new PrismaPg({ stream }, { schema: SCHEMA });
  const connect = factory.connect.bind(factory);
  // It would take a pool from another copy of pg for settings, so the pool that it makes is taken over.
  factory.connect = async (): ReturnType<PrismaPg['connect']> => {
    const adapter = await connect();
    routedPool(driver, adapter.underlyingDriver());
    const begin = adapter.startTransaction.bind(adapter);
    adapter.startTransaction = (level): Promise<PrismaTransaction> =>
      BATCHES_READS.get(currentFrame())
        ? Promise.resolve(withoutTransaction(adapter))
        : begin(level);
    return adapter;
  };
  return factory;
}

/** Prisma wraps reads that it cannot merge in a transaction. They need none, and outside one each can use a replica and be retried. */
function withoutTransaction(adapter: Adapter): PrismaTransaction {
  const nothing = (): Promise<void> => Promise.resolve();
  return {
    provider: adapter.provider,
    adapterName: adapter.adapterName,
    options: { usePhantomQuery: false },
    queryRaw: (query) => adapter.queryRaw(query),
    // Only its COMMIT or ROLLBACK comes this way.
    executeRaw: () => Promise.resolve(0),
    commit: nothing,
    rollback: nothing,
  };
}
