import type { DatabaseConfig } from '../../config/database-config';
import { withConnection } from '../../postgres/admin';
import { identify } from '../../postgres/identity';
import type { ShardAddress } from '../moves/side';
import { replayed } from '../admin/replay';
import type { Task } from '../task';

/**
 * Waits a few seconds for a shard's replicas to catch up, and returns the names of those that still
 * lag.
 */
export async function laggingReplicas(
  task: Task,
  { config, databases }: ShardAddress,
): Promise<string[]> {
  // A replica that is down serves no reads, and an entry that is no standby has nothing to replay.
  const isStandby = (replica: DatabaseConfig): Promise<boolean> =>
    withConnection(replica, async (ask) => (await identify(ask)).isStandby).catch(() => {
      task.warn(
        'CONNECTS_TO_REPLICA_UNREACHED',
        `${replica.name} does not answer, so ${task.name} does not wait for it.`,
      );
      return false;
    });
  const lagging = await Promise.all(
    [...new Set(databases.filter(({ replica }) => replica))].map(async (replica) =>
      !(await replayed(config, [replica])) && (await isStandby(replica)) ? [replica.name] : [],
    ),
  );
  return lagging.flat();
}
