import { debuglog } from 'node:util';
import type { QueryResult } from 'pg';
import type { DatabaseConfig } from '../config/database-config';
import { channels, type Reason, type RouteFields } from '../pool/events';
import type { Request } from '../postgres/request';
import type { Route } from '../routing/route';

export function fieldsOf(
  { manager, role, shard }: Route,
  { name, replica }: DatabaseConfig,
  reason: Reason,
): RouteFields {
  return {
    connectionClass: manager.name,
    role,
    shard: manager.sharded ? shard : undefined,
    database: name,
    replica,
    reason,
  };
}

export function observed(
  route: Route,
  request: Request,
  result: Promise<QueryResult>,
): Promise<QueryResult> {
  if (!channels.query.hasSubscribers) return result;
  const began = performance.now();
  const publish = (error: Error | undefined): void => {
    const reason = (request.reason as Reason | undefined) ?? 'role';
    const fields = fieldsOf(route, request.sentTo ?? route.databases.first.config, reason);
    channels.query.publish({
      ...fields,
      sql: request.text,
      durationMs: performance.now() - began,
      error,
    });
  };
  return result.then(
    (value) => (publish(undefined), value),
    (error: Error) => {
      publish(error);
      throw error;
    },
  );
}

const log = debuglog('connects-to');
if (log.enabled) {
  channels.query.subscribe(
    ({ connectionClass, shard, role, database, reason, durationMs, error, sql }) => {
      const route = [connectionClass, shard, role].filter(Boolean).join('/');
      // Only the first word, since raw SQL may hold a secret.
      const verb = /[a-z]+/i.exec(sql)?.[0] ?? '';
      log(
        '%s',
        `${verb} ${route} → ${database} (${reason}) ${durationMs.toFixed(1)} ms${error ? ` ${error.name}` : ''}`,
      );
    },
  );
}
