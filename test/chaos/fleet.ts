import { startServer, type Server } from '../cluster';
import { until } from '../support/until';

/** Three servers, of which any may be the primary. The app lists the last two as its replicas. */
export class Fleet {
  readonly servers: readonly [Server, Server, Server];
  primary: Server;

  private constructor(servers: [Server, Server, Server]) {
    this.servers = servers;
    this.primary = servers[0];
  }

  static async start(schema: string): Promise<Fleet> {
    const primary = await startServer();
    await primary.query(schema);
    const replicas = await Promise.all([primary.startReplica(), primary.startReplica()]);
    return new Fleet([primary, ...replicas]);
  }

  /** The replicas that the app reads from: one while the other is promoted, else two. */
  get readers(): Server[] {
    return this.servers.slice(1).filter((server) => server !== this.primary);
  }

  get replicas(): Server[] {
    return this.servers.filter((server) => server !== this.primary);
  }

  /** Promotes `heir` once it has all that the old primary wrote. The old one comes back below it. */
  async replacePrimary(heir: Server): Promise<void> {
    const old = this.primary;
    // A clean stop sends all WAL to the replicas that are connected, and this shows that they are.
    await old.caughtUp();
    await old.stop();
    await until(
      async () =>
        (await heir.query('SELECT WHERE pg_last_wal_replay_lsn() >= pg_last_wal_receive_lsn()'))
          .length,
    );
    await heir.promote();
    this.primary = heir;
    await Promise.all(this.replicas.map((replica) => replica.follow(heir)));
    await old.start();
  }

  destroy(): Promise<void> {
    return this.servers[0].destroy();
  }
}
