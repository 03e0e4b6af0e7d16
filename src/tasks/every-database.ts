import picomatch from 'picomatch';
import type { DatabaseConfig } from '../config/database-config';
import { ConnectionHandler } from '../connections/connection-handler';
import { ConfigurationError, listNames, quoteName } from '../errors';
import { shardsOf } from './checks/writers';
import type { Task } from './task';

/** With replicas, and those that take no tasks. */
export function everyDatabase(task: Task): DatabaseConfig[] {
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

export function select(
  all: readonly DatabaseConfig[],
  patterns: readonly string[],
): DatabaseConfig[] {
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
