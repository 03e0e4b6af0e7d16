import { createHash } from 'node:crypto';
import type { DatabaseConfig } from '../../../config/database-config';
import { listNames } from '../../../errors';
import { scopeOf, type Scope } from '../../dumps/dump-scope';
import type { Group } from '../../migrations/groups';
import { askOn } from '../../admin/client';
import { homeSchema } from '../../admin/home-schema';
import { readRecord } from '../../isolation/record';
import { shardsOf } from '../../isolation/residents';
import type { Check, Survey, Verdict } from './check';
import { isOfIsolation, shapeOf, type Shape } from './schema-shape';

interface Sample {
  readonly name: string;
  /** Equal for databases of one group with the same migrations, which should be alike. */
  readonly stage: string;
  /** One object is shared by all the databases that are alike. */
  readonly shape: Shape;
  /** What `db:isolate` has made. Missing where it has nothing to do, as in a group's global database. */
  readonly isolation?: Shape | undefined;
}

export const driftCheck: Check = {
  name: 'drift',
  async prepare(survey) {
    const { samples, errors } = await sampleGroups(survey);
    return async (_client, { name }) => {
      const error = errors.get(name);
      if (error) return { level: 'warning', message: `Could not be checked: ${error}` };
      const own = samples.find((sample) => sample.name === name);
      const peers = samples.filter(({ stage }) => stage === own?.stage);
      if (!own) return undefined;
      const verdict = compare(own, peers, 'Undo what was done by hand, or make it a migration.');
      const isolated = peers.flatMap((one) =>
        one.isolation ? { ...one, shape: one.isolation } : [],
      );
      if (verdict.level !== 'ok' || !own.isolation || isolated.length === 1) return verdict;
      const policies = compare({ ...own, shape: own.isolation }, isolated, 'Run db:isolate.');
      return policies.level === 'ok' ? verdict : policies;
    };
  },
};

/**
 * Samples every member of each selected database's group, since drift is measured against the
 * majority.
 */
async function sampleGroups({
  task,
  groups,
  selected,
}: Survey): Promise<{ samples: Sample[]; errors: Map<string, string | undefined> }> {
  const scopes = new Map<Group, Scope>();
  for (const config of selected.filter(({ databaseTasks }) => databaseTasks)) {
    // The check of migrations reports a group that cannot be loaded.
    const group = await groups.of(config).catch(() => undefined);
    // Databases with no migrations are not expected to have the same schema.
    if (!group || group.members.length < 2 || group.set.migrations.length === 0) continue;
    if (!scopes.has(group)) scopes.set(group, await scopeOf(task, group));
  }

  const shapes = new Map<string, Shape>();
  const interned = (objects: [string, string][]): Shape => {
    const key = digest(objects);
    const shape = shapes.get(key) ?? new Map(objects);
    shapes.set(key, shape);
    return shape;
  };
  const sample = async (config: DatabaseConfig): Promise<Omit<Sample, 'name'>> => {
    const group = await groups.of(config);
    return await task.withClient(config, async (client) => {
      const history = await group.set.historyOn(client, config);
      const states = await history.states();
      const reached = states
        .filter(({ state }) => state !== 'pending' && state !== 'missing')
        .map(({ name, state }) => [name, state === 'failed']);
      const home = await homeSchema(client, config);
      const scope = scopes.get(group) ?? 'all';
      const objects = [...(await shapeOf(client, scope, home, history.tables))];
      const ours = objects.filter(([object]) => isOfIsolation(object));
      const isIsolated =
        ours.length > 0 ||
        (await shardsOf(task)).some((shard) => shard.config.name === config.name) ||
        (await readRecord(askOn(client), config.name))?.schemas.includes(home);
      return {
        stage: digest([group.key, reached]),
        shape: interned(objects.filter(([object]) => !isOfIsolation(object))),
        isolation: isIsolated ? interned(ours) : undefined,
      };
    });
  };
  const configs = [...scopes.keys()].flatMap(({ members }) => members);
  const { databases } = await task.each(sample, { configs, quiet: true });
  return {
    samples: databases.flatMap(({ name, stage, shape, isolation }) =>
      stage && shape ? [{ name, stage, shape, isolation }] : [],
    ),
    errors: new Map(databases.map(({ name, error }) => [name, error])),
  };
}

function compare(own: Sample, peers: readonly Sample[], cure: string): Verdict {
  if (peers.length === 1) {
    const message = 'Not compared: no other database of its group has the same migrations.';
    return { level: 'warning', message };
  }
  const counts = new Map<Shape, number>();
  for (const { shape } of peers) counts.set(shape, (counts.get(shape) ?? 0) + 1);
  const most = Math.max(...counts.values());
  const usual = peers.find(({ shape }) => counts.get(shape) === most) ?? own;
  if (usual.shape === own.shape) {
    const message = `${most} of the ${peers.length} databases with its migrations have this schema.`;
    return { level: 'ok', message };
  }

  const [mine, theirs] = [[...own.shape.keys()], [...usual.shape.keys()]];
  const differences = Object.entries({
    Missing: theirs.filter((object) => !own.shape.has(object)),
    Extra: mine.filter((object) => !usual.shape.has(object)),
    Different: mine.filter(
      (object) => usual.shape.has(object) && usual.shape.get(object) !== own.shape.get(object),
    ),
  }).flatMap(([kind, objects]) => (objects.length > 0 ? [`${kind}: ${listNames(objects)}.`] : []));
  return {
    level: 'error',
    message: `Differs from ${usual.name}, which has the same migrations. ${differences.join(' ')} ${cure}`,
  };
}

function digest(value: unknown): string {
  return createHash('sha256').update(JSON.stringify(value)).digest('base64');
}
