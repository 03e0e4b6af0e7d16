import { listNames } from '../../../../errors';
import { groupBy } from '../../../../group-by';
import { readRowSecurity } from '../../../../postgres/row-security';
import { askOn } from '../../../admin/client';
import { planCover, type Session } from '../../../isolation/cover';
import { closedMessage, undecidedMessage } from '../../../isolation/messages';
import type { Verdict } from '../check';
import { recordOf } from './isolated-tables';

const NO_POLICIES: Verdict = {
  level: 'error',
  message:
    "A class has isolateRows here, and the database has no policies, so every statement on a tenant's table is refused. Run db:isolate.",
};

const NO_POLICIES_ON_REPLICA: Verdict = {
  level: 'error',
  message: `${NO_POLICIES.message} A standby gets them from its writer. Logical replication copies no policy, so such a replica cannot serve this class.`,
};

/** Whether the database is as `db:isolate` would leave it. */
export async function examineCover(session: Session): Promise<Verdict[]> {
  const { client, config } = session;
  const hasPolicies = async (): Promise<boolean> =>
    (await readRowSecurity(askOn(client))) !== undefined;
  // A standby has everything else from its writer. A logical replica does not even get the
  // policies.
  if (config.replica)
    return !servesIsolated(session) || (await hasPolicies()) ? [] : [NO_POLICIES_ON_REPLICA];

  const record = await recordOf(session);
  if (!record) return [];
  const cover = await planCover(session, record, { keepsRole: true, assumesOwner: true });
  const { role, roles, tables, closed, stale, undecided, warnings } = cover;
  if (!(await hasPolicies())) {
    if (tables.length + closed.length > 0) return [NO_POLICIES];
    const message =
      "A class has isolateRows here, and no table is the tenants'. Run db:migrate, or check its shardKey.";
    return [{ level: 'warning', message }];
  }

  const errors = [
    ...[...groupBy(stale, ({ reason }) => reason)].map(
      ([reason, same]) =>
        `Not covered, since ${reason}: ${listNames(same.map(({ table }) => table))}. Run db:isolate.`,
    ),
    ...(closed.length > 0 ? [closedMessage(closed).replaceAll('\n', '\n    ')] : []),
    ...(roles.length > 0
      ? [
          `A login of the app's cannot take the role ${role}, so its isolated statements are refused. Run db:isolate, or as a user with CREATEROLE: ${roles.join('; ')};`,
        ]
      : []),
  ];
  const doubts = [...(undecided.length > 0 ? [undecidedMessage(undecided)] : []), ...warnings];
  const found = [
    ...errors.map((message): Verdict => ({ level: 'error', message })),
    ...doubts.map((message): Verdict => ({ level: 'warning', message })),
  ];
  return found.length > 0 ? found : [{ level: 'ok', message: `Isolated: ${listNames(tables)}.` }];
}

function servesIsolated({ task, config }: Session): boolean {
  return task.topology.managers
    .flatMap(({ isolatesRows, shards }) => (isolatesRows ? [...shards.values()] : []))
    .flatMap((roles) => [...roles.values()])
    .some(({ pools }) => pools.some((pool) => pool.config.name === config.name));
}
