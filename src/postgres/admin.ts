import type { DatabaseConfig } from '../config/database-config';
import { Connection, unreachable } from './connection';
import { Request, type QueryOptions } from './request';

export type Ask = (sql: string, values?: unknown[]) => Promise<Record<string, unknown>[]>;

/** For the library's own SQL on a borrowed connection. Of several statements, it gives the last's rows. */
export function askThrough(connection: Connection): Ask {
  return async (sql, values) => {
    const sent = values ? connection.run(new Request(sql, values)) : connection.command(sql);
    return ([await sent].flat().at(-1)?.rows ?? []) as Record<string, unknown>[];
  };
}

/** Sends each statement as an app's own would go, with the entry's settings. The first takes `prelude`. */
export function askAsApp(
  connection: Connection,
  options?: QueryOptions,
  prelude: readonly string[] = [],
): Ask {
  return async (sql, values) => {
    const sent = connection.run(new Request(sql, values, options), prelude);
    prelude = [];
    return (await sent).rows as Record<string, unknown>[];
  };
}

/** Work on a server itself, through a connection of its own that no pool knows. */
export async function withConnection<T>(
  config: DatabaseConfig,
  work: (ask: Ask, connection: Connection) => Promise<T>,
): Promise<T> {
  const connection = await Connection.open(config).catch((error: Error) => {
    throw unreachable(config, error);
  });
  try {
    return await work(askAsApp(connection), connection);
  } finally {
    await connection.close();
  }
}
