/** The running servers that config/database.yml describes. */
export interface Servers {
  description: string;
  ports: Record<'PRIMARY_PORT' | 'REPLICA_PORT' | 'EUROPE_PORT' | 'AMERICA_PORT', string>;
  /** Waits until the replica has all that the primary has committed. */
  caughtUp(): Promise<void>;
  stop(): Promise<void>;
}
