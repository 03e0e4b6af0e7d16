import type { Client } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { listNames } from '../../errors';
import { withClient } from '../client';
import type { Check, Verdict } from './check';
import { identify, Writers } from './writers';

export const replicaCheck: Check = {
  name: 'replica',
  prepare: (survey) => async (client, config) => {
    if (!config.replica) return await checkWriter(client);
    const own = await identify(client);
    const { writer, strangers, unreachable } = await Writers.of(survey).kinshipOf(config, own);
    if (writer && own.isStandby) return { level: 'ok', message: `A standby of ${writer.name}.` };
    if (writer) return await checkTwin(client, writer);
    if (unreachable.length > 0 || strangers.length === 0) {
      const why =
        unreachable.length > 0 ? `${listNames(unreachable)} did not answer` : 'it has none';
      return { level: 'warning', message: `Cannot be compared with its writer, since ${why}.` };
    }
    if (!own.isStandby && (await subscribes(client))) {
      return {
        level: 'warning',
        message: 'A logical subscriber, whose source and lag cannot be checked from here.',
      };
    }
    return {
      level: 'error',
      message: `Not a replica of ${listNames(strangers)}: it is another cluster, or another database. Check its host, port and database.`,
    };
  },
};

async function checkWriter(client: Client): Promise<Verdict | undefined> {
  if (!(await client.query('SELECT WHERE pg_is_in_recovery()')).rowCount) return undefined;
  return {
    level: 'error',
    message: 'A standby, which takes no writes. Point it at the writer, or add replica: true.',
  };
}

/** Of the writer's cluster and not a standby: the writer itself, or a copy that has gone its way. */
async function checkTwin(client: Client, writer: DatabaseConfig): Promise<Verdict> {
  const startOf = async (on: Client): Promise<string | undefined> =>
    (await on.query<{ at: string }>('SELECT extract(epoch FROM pg_postmaster_start_time()) AS at'))
      .rows[0]?.at;
  if ((await startOf(client)) === (await withClient(writer, startOf))) {
    return {
      level: 'warning',
      message: `The same database as ${writer.name}, so it takes no load off it.`,
    };
  }
  return {
    level: 'error',
    message: `A copy of ${writer.name} that no longer follows it: it was promoted or restored. Rebuild it as a standby.`,
  };
}

async function subscribes(client: Client): Promise<boolean> {
  const { rowCount } = await client.query(
    `SELECT FROM pg_subscription JOIN pg_database d ON d.oid = subdbid
      WHERE datname = current_database() AND subenabled`,
  );
  return Boolean(rowCount);
}
