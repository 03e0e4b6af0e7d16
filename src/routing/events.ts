import { channel } from 'node:diagnostics_channel';
import type { QueryResult } from 'pg';
import type { Request } from '../postgres/request';
import type { Route } from './route';

/** One statement that was sent, or that failed on its way. Its values are left out. */
export interface QueryEvent {
  readonly sql: string;
  readonly connectionClass: string;
  readonly role: string;
  readonly shard: string | undefined;
  /** The configured name of the database that it went to. */
  readonly database: string;
  readonly replica: boolean;
}

/** Subscribers are called in the context of the statement's caller. */
export const queries = channel('connects-to:query');

export function observed(
  route: Route,
  request: Request,
  result: Promise<QueryResult>,
): Promise<QueryResult> {
  if (!queries.hasSubscribers) return result;
  return result.finally(() => {
    const { manager, role, shard, databases } = route;
    const { name, replica } = request.sentTo ?? databases.first.config;
    queries.publish({
      sql: request.text,
      connectionClass: manager.name,
      role,
      shard: manager.sharded ? shard : undefined,
      database: name,
      replica,
    } satisfies QueryEvent);
  });
}
