import type { Client } from 'pg';
import picomatch from 'picomatch';
import type { DatabaseConfig } from '../config/database-config';
import { ConnectionHandler } from '../connections/connection-handler';
import { ConfigurationError, listNames, quoteName } from '../errors';
import type { Check, Examine, Survey, Verdict } from './checks/check';
import { driftCheck } from './checks/drift';
import { lagCheck } from './checks/lag';
import { migrationsCheck } from './checks/migrations';
import { placementCheck } from './checks/placement';
import { poolsCheck } from './checks/pools';
import { replicaCheck } from './checks/replica';
import { shardsOf } from './checks/writers';
import { Groups } from './groups';
import { Task, type TaskOptions, type TaskReport, type TaskSource } from './task';
import { withClient } from './client';

/** In the order reported. A new check is a file in `checks/`, and a name here. */
const CHECKS: readonly Check[] = [
  replicaCheck,
  lagCheck,
  migrationsCheck,
  driftCheck,
  placementCheck,
  poolsCheck,
];

const NO_RIGHT = '42501';

export interface Finding {
  readonly check: string;
  /** An `error` fails the database. */
  readonly level: 'ok' | 'warning' | 'error';
  readonly message: string;
}

export interface DoctorDetails {
  checks: Finding[];
}

/** Examines each database, replicas too. It changes nothing, and needs no special rights. */
export async function doctor(
  source: TaskSource,
  options: TaskOptions = {},
): Promise<TaskReport<DoctorDetails>> {
  // A task would refuse to select a replica.
  const task = await Task.start('doctor', source, { ...options, database: undefined });
  const all = everyDatabase(task);
  const selected = select(all, [options.database ?? []].flat());
  const survey: Survey = { task, groups: new Groups(task), all, selected };
  const examiners = new Map<string, Examine>();
  for (const check of CHECKS) examiners.set(check.name, await check.prepare(survey));

  return await task.each<DoctorDetails>(
    async (config, partial) => {
      const checks = await withClient(config, async (client) => {
        const found: Finding[] = [{ check: 'reachable', level: 'ok', message: 'It answers.' }];
        for (const [check, examine] of examiners) {
          const verdict = await verdictOf(examine, client, config);
          if (verdict) found.push({ check, ...verdict });
        }
        return found;
      }).catch((error: Error) => {
        partial.checks = [{ check: 'reachable', level: 'error', message: error.message }];
        throw error;
      });
      const errors = checks.filter(({ level }) => level === 'error').map(({ message }) => message);
      return errors.length > 0 ? { ok: false, error: errors.join(' '), checks } : { checks };
    },
    { configs: selected },
  );
}

async function verdictOf(
  examine: Examine,
  client: Client,
  config: DatabaseConfig,
): Promise<Verdict | undefined> {
  try {
    return await examine(client, config);
  } catch (error) {
    const { code, message } = error as Error & { code?: string };
    const level = code === NO_RIGHT ? 'warning' : 'error';
    return { level, message: `Could not be checked: ${message}` };
  }
}

function everyDatabase(task: Task): DatabaseConfig[] {
  const topology = task.handler && ConnectionHandler.topologyOf(task.name, task.handler);
  const configured = task.configurations
    .configsFor({ includeHidden: true })
    .filter(({ isPostgres }) => isPostgres)
    .map((config) => topology?.redirected(config) ?? config);
  const byName = new Map([...configured, ...task.all].map((config) => [config.name, config]));
  // A class may name a database by its URL, and that takes no tasks.
  for (const set of shardsOf(task).flatMap((roles) => [...roles.values()])) {
    for (const { config } of set.pools) {
      if (!byName.has(config.name)) byName.set(config.name, config.with({ database_tasks: false }));
    }
  }
  return [...byName.values()];
}

function select(all: readonly DatabaseConfig[], patterns: readonly string[]): DatabaseConfig[] {
  const chosen = new Set(patterns.length > 0 ? [] : all);
  for (const pattern of patterns) {
    const exact = all.filter(({ name }) => name === pattern);
    const fits = typeof pattern === 'string' && pattern ? picomatch(pattern) : undefined;
    const matches = exact.length > 0 ? exact : all.filter(({ name }) => fits?.(name));
    if (matches.length === 0) {
      throw new ConfigurationError(
        `${quoteName(String(pattern))} matches no database. There are: ${listNames(all.map(({ name }) => name))}.`,
      );
    }
    for (const config of matches) chosen.add(config);
  }
  return all.filter((config) => chosen.has(config));
}
