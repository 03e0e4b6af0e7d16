import { debuglog } from 'node:util';
import { channels, type QueryAddress } from '../pool/events';
import { firstSchemaOf } from '../postgres/search-path';
import { searchPathIn } from '../postgres/settings';
import { fieldsOf } from '../routing/events';
import type { Outcome } from './plan';

export function publishQuery(
  { route, database, reason, text, error, server }: Outcome,
  durationMs: number,
): void {
  const config = database ?? route.databases.first.config;
  const host = server ?? (config.hasSeveralHosts ? undefined : config.address);
  const searchPath = searchPathIn(route.databases.settings) || config.schemaSearchPath;
  const address: QueryAddress = {
    host: host?.host,
    port: host?.port,
    database: config.address.database,
    schema: searchPath ? firstSchemaOf(searchPath) : undefined,
  };
  channels.query.publish({
    ...fieldsOf(route, config, reason),
    sql: text,
    durationMs,
    error,
    address,
  });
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
