import { randomBytes } from 'node:crypto';
import { PrismaPg } from '@prisma/adapter-pg';
import { escapeIdentifier } from 'pg';
import { ConfigurationError } from '../errors';
import { routedPool } from '../pg/pool';
import { schemasOf } from '../postgres/search-path';
import type { Route } from '../routing/route';
import type { Router } from '../routing/router';

/**
 * Prisma writes one schema into every model's SQL, whatever the search path. It is given this one,
 * which each database replaces with its own. It is random, so that no text of a user's can match.
 */
const SCHEMA = `schema_${randomBytes(8).toString('hex')}`;
const QUALIFIER = `"${SCHEMA}".`;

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
export function routedAdapter(router: Router): PrismaPg {
  const stream = (): never => {
    throw new ConfigurationError(
      'This @prisma/adapter-pg opened a connection past the router. Use version 7, or a newer connects-to.',
    );
  };
  const factory = new PrismaPg({ stream }, { schema: SCHEMA });
  const connect = factory.connect.bind(factory);
  // It would take a pool from another copy of pg for settings, so the pool that it makes is taken over.
  factory.connect = async (): ReturnType<PrismaPg['connect']> => {
    const adapter = await connect();
    routedPool(router, adapter.underlyingDriver());
    return adapter;
  };
  return factory;
}
