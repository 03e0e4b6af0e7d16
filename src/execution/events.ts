import { debuglog } from 'node:util';
import { channels } from '../pool/events';
import { fieldsOf } from '../routing/events';
import type { Outcome } from './plan';

export function publishQuery(
  { route, database, reason, text, error }: Outcome,
  durationMs: number,
): void {
  const fields = fieldsOf(route, database ?? route.databases.first.config, reason);
  channels.query.publish({ ...fields, sql: text, durationMs, error });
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
