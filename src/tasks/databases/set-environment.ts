import { isProduction } from '../../config/database-configurations';
import { ConfigurationError, quoteName } from '../../errors';
import { isOtherDirectorys, type EnvironmentRecord } from '../../postgres/environment-record';
import { Task, type TaskOptions, type TaskReport, type TaskSource } from '../task';
import { claimOf } from './claims';
import { locate, selectOwn, type Located } from './environment-guard';
import { changeRecord, type Claim } from './environment-recorder';

/**
 * Makes each database say that it is the current environment's. It needs `force` for one that says
 * it is production's, or a tenant of another directory.
 *
 * @example
 * ```ts
 * const { ok } = await setEnvironment(handler, { database: 'primary' });
 * ```
 */
export async function setEnvironment(
  source: TaskSource,
  options: TaskOptions = {},
): Promise<TaskReport<Located & { environment: string }>> {
  const task = await Task.start('db:environment:set', source, options);
  const check = (name: string, record: EnvironmentRecord, claim: Claim): void => {
    const says = options.force ? undefined : protectionOf(record, claim);
    if (!says) return;
    throw new ConfigurationError(
      `${name}, which is the database ${quoteName(record.database)}, ${says}. To make it ${claim.env}'s all the same, add --force.`,
    );
  };
  for (const [config, record] of await selectOwn(task))
    check(config.name, record, claimOf(task, config));

  return await task.each(async (config) => {
    const claim = claimOf(task, config);
    await task.withClient(config, (client) =>
      changeRecord(client, (record) => {
        check(config.name, record, claim);
        return relabelled(record, claim);
      }),
    );
    return { environment: claim.env, ...locate(task, config) };
  });
}

function protectionOf(record: EnvironmentRecord, claim: Claim): string | undefined {
  const said = record.environments.get(claim.schema) ?? claim.env;
  if (record.isUnreadable) return 'has a record of its environment that this release cannot read';
  if (isOtherDirectorys(record, claim.directory))
    return `says that it belongs to the directory in ${quoteName(record.directory ?? '')}`;
  if (said === claim.env || !isProduction(said)) return undefined;
  return `says that its environment is ${quoteName(said)}`;
}

/**
 * The old environment's other schemas are relabelled too, since they may no longer have an entry.
 */
function relabelled(record: EnvironmentRecord, claim: Claim): EnvironmentRecord {
  const { env, schema, directory = record.directory } = claim;
  const old = record.environments.get(schema);
  if (old === env && directory === record.directory) return record;
  const environments = new Map(
    [...record.environments].map(([name, said]) => [name, said === old ? env : said]),
  );
  return { ...record, environments: environments.set(schema, env), directory };
}
