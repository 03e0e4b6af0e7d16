import type { DataSource } from 'typeorm';
import type * as typeormEntities from '../../typeorm/entities';
import type { Task } from '../task';

/**
 * The names of the entries that hold none of the app's entities. Empty if that cannot be
 * determined.
 */
export async function strangersTo(task: Task): Promise<string[]> {
  const { Entities } = require('../../typeorm/entities') as typeof typeormEntities;
  const router = Entities.of(task.options.dataSource as DataSource)?.router;
  const entities = await task.entities();
  if (!router || entities.length === 0) return [];
  const managers = [...new Set(entities.map((entity) => router.managerOf(entity as object)))];
  if (managers.some(({ onDemand, directory }) => onDemand ?? directory)) return [];
  const reached = managers
    .flatMap(({ shards }) => [...shards.values()])
    .flatMap((roles) => [...roles.values()])
    .flatMap(({ pools }) => pools.map(({ config }) => config.name));
  return task.configurations
    .configsFor()
    .map(({ name }) => name)
    .filter((name) => !reached.includes(name));
}
