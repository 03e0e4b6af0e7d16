import { escapeIdentifier } from 'pg';
import type { DatabaseConfig } from '../../config/database-config';
import { placeOf } from '../../pool/budget';
import { ConfigurationError } from '../../errors';
import type { Connection } from '../../postgres/connection';
import {
  forget,
  installDecisions,
  listDecisions,
  outcomeOf,
} from '../../transactions/two-phase/decisions';
import type { Identity } from '../../postgres/identity';
import { withConnection } from '../../postgres/admin';
import type { Ask } from '../../postgres/request';
import {
  finish,
  listPrepared,
  type Outcome,
  type Prepared,
} from '../../transactions/two-phase/prepared-transactions';
import { findSite } from '../../transactions/two-phase/site';
import { hasSqlState, SQLSTATE } from '../../postgres/sqlstate';
import { isOnlyTemplate } from '../doctor/checks/templates';
import { inTransaction, isMissingDatabase } from '../admin/client';
import { everyDatabase } from '../every-database';
import { loginOf } from '../admin/identities';
import { matching } from '../patterns';
import { directUrlAdvice } from '../admin/pooled-session';
import { Sites } from '../sites';
import { Task, type TaskOptions, type TaskReport, type TaskSource } from '../task';
import { unreadyShards } from './unready-shards';

/** The lists hold names of prepared transactions. */
export interface Recovered {
  committed: string[];
  rolledBack: string[];
  /** Those whose coordinators are still at work. */
  live: string[];
  /** Those whose decisions are in a database that this configuration does not have. */
  foreign: string[];
  /** Those that could not be finished, which fails the database. */
  inDoubt: string[];
}

/**
 * Finishes the two-phase commits that a crash left, and deletes the decisions that are no longer
 * needed. It may run at any time, in any number of processes.
 *
 * @example
 * ```ts
 * const { ok, databases } = await recoverTransactions(handler);
 * ```
 */
export async function recoverTransactions(
  source: TaskSource,
  options: TaskOptions = {},
): Promise<TaskReport<Recovered>> {
  // A decision may be in a database that is not selected, or that takes no tasks.
  const task = await Task.start('transactions:recover', source, {
    ...options,
    database: undefined,
  });
  const all = everyDatabase(task);
  const [ready, unready] = [all.filter(({ replica }) => !replica), await unreadyShards(task)];
  const writers = [...ready, ...unready];
  // Of two with one name, the last counts.
  const sites = new Sites([...unready, ...ready]);
  const configs = distinct(matching(writers, options.database));

  const reached: DatabaseConfig[] = [];
  const report = await task.each<Recovered>(
    async (config) => {
      try {
        const found = await recover(task, config, configs, sites);
        reached.push(config);
        return found;
      } catch (error) {
        const mayBeMissing = unready.includes(config) || isOnlyTemplate({ task, all }, config);
        if (isMissingDatabase(error) && mayBeMissing) return nothing();
        throw error;
      }
    },
    { configs },
  );
  const tidied = await task.each((config) => tidy(config, sites), {
    configs: reached,
    quiet: true,
  });
  const failed = new Map(tidied.databases.filter(({ ok }) => !ok).map((one) => [one.name, one]));
  return {
    ok: report.ok && tidied.ok,
    databases: report.databases.map((one) => (one.ok ? { ...one, ...failed.get(one.name) } : one)),
  };
}

/**
 * Makes the table of decisions ahead of its first use, for users that may not create it.
 *
 * @example
 * ```ts
 * const { ok } = await installTransactions(handler, { user: 'app' });
 * ```
 */
export async function installTransactions(
  source: TaskSource,
  options: TaskOptions & { readonly user?: string | readonly string[] | undefined } = {},
): Promise<TaskReport> {
  const users = [options.user ?? []].flat();
  if (users.some((user) => typeof user !== 'string' || user === ''))
    throw new ConfigurationError('transactions:install: user must name a user, or list some.');
  const task = await Task.start('transactions:install', source, options, ['user']);
  const installs = new Map<string, Promise<void>>();
  return await task.each(
    (config) =>
      task.withClient(config, async (client, { destination: { database } }) => {
        const installed =
          installs.get(database) ??
          inTransaction(client, (ask) => installDecisions(ask, config.name, users));
        installs.set(database, installed);
        await installed;
        return {};
      }),
    { configs: await installers(task) },
  );
}

/**
 * The entries that install the table. If several users share a database and an address, the first
 * creates and owns it.
 */
async function installers({ selected, identities }: Task): Promise<DatabaseConfig[]> {
  const chosen: DatabaseConfig[] = [];
  for (const config of distinct(selected)) {
    const beside = chosen.filter((other) => placeOf(other) === placeOf(config));
    const isCovered = (await identities.sharing(config, beside)).length > 0;
    // One that does not answer may be another server, so its failure is reported.
    if (!isCovered || !identities.of(config)) chosen.push(config);
  }
  return chosen;
}

function nothing(): Recovered {
  return { committed: [], rolledBack: [], live: [], foreign: [], inDoubt: [] };
}

function recover(
  { identities }: Task,
  config: DatabaseConfig,
  visited: readonly DatabaseConfig[],
  sites: Sites,
): Promise<Recovered & { ok?: boolean; error?: string }> {
  const isLeftToItsOwner = async ({ owner }: Prepared, own: Identity): Promise<boolean> => {
    if (owner === own.user) return false;
    // A pooler's name for a user may have a suffix.
    const others = visited.filter((one) => one !== config && one.address.user.startsWith(owner));
    await identities.ask(others);
    return others
      .map((other) => identities.of(other))
      .some((theirs) => theirs?.user === owner && theirs.database === own.database);
  };

  return withConnection(config, async (ask, connection) => {
    await findSite(ask, config);
    const own = await connection.identify();
    const found = nothing();
    const causes = new Set<string>();
    for (const prepared of await listPrepared(ask)) {
      if (await isLeftToItsOwner(prepared, own)) continue;
      try {
        const outcome = await sites.visit(
          prepared.decider,
          async (askDecider, { name }) =>
            (await outcomeOf(askDecider, name, prepared.id)) ?? 'live',
          // A lock or a row with the transaction's id proves that this is the right database. Their
          // absence proves nothing.
          (answer) => answer !== 'rollback',
        );
        if (outcome === undefined || outcome === 'live')
          found[outcome ?? 'foreign'].push(prepared.name);
        else if (await finishAsOwner(connection, config, own, prepared, outcome))
          found[outcome === 'commit' ? 'committed' : 'rolledBack'].push(prepared.name);
      } catch (error) {
        found.inDoubt.push(prepared.name);
        causes.add((error as Error).message);
      }
    }
    if (causes.size === 0) return found;
    const error = `${found.inDoubt.length} left in doubt. ${[...causes].join(' ')}`;
    return { ...found, ok: false, error };
  });
}

async function finishAsOwner(
  connection: Connection,
  config: DatabaseConfig,
  own: Identity,
  { name, owner }: Prepared,
  outcome: Outcome,
): Promise<boolean> {
  // The server requires the owner itself, and not a member of its role, so a member uses SET ROLE.
  const becomesOwner = owner !== own.user && !connection.sharesSession;
  try {
    if (becomesOwner) await connection.command(`SET ROLE ${escapeIdentifier(owner)}`);
    return await finish(connection, name, outcome);
  } catch (error) {
    if (!hasSqlState(error, SQLSTATE.insufficientPrivilege)) throw error;
    const advice = connection.sharesSession
      ? ` A member needs a direct connection. ${directUrlAdvice(config)}`
      : '';
    throw new ConfigurationError(
      `The user of ${config.name} may not finish what ${owner} prepared. Run this as that user, or as a member of it.${advice}`,
      { cause: error },
    );
  } finally {
    if (becomesOwner && !connection.lost) await connection.command('RESET ROLE');
  }
}

/**
 * Deletes finished decisions. A decision is visible only after its last PREPARE, so a participant
 * that is missing later has finished.
 */
async function tidy(config: DatabaseConfig, sites: Sites): Promise<object> {
  const decisions = await withConnection(config, (ask) => listDecisions(ask, config.name));
  const idsOn = async (ask: Ask): Promise<Set<string>> =>
    new Set((await listPrepared(ask)).map(({ id }) => id));
  const open = new Map<string, Set<string> | undefined>();
  for (const site of new Set(decisions.flatMap(({ participants }) => participants)))
    open.set(site, await sites.visit(site, idsOn).catch(() => undefined));

  const done = decisions
    .filter(({ id, participants }) => participants.every((at) => open.get(at)?.has(id) === false))
    .map(({ id }) => id);
  if (done.length > 0) await withConnection(config, (ask) => forget(ask, done));
  return {};
}

/** Tenants with a schema each share one database, which is visited once for each user. */
function distinct(configs: readonly DatabaseConfig[]): DatabaseConfig[] {
  const seen = new Set<string>();
  return configs.filter((config) => !seen.has(loginOf(config)) && seen.add(loginOf(config)));
}
