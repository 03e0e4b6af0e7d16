import type { DataSource } from 'typeorm';
import type { DatabaseConfigurations } from '../config/database-configurations';
import { ConnectionHandler } from '../connections/connection-handler';
import { checkClass } from '../context/connection-class';
import { ConfigurationError } from '../errors';
import { loadModule } from '../tasks/load-module';

/** What the module named by `--app` exports. */
export interface App {
  readonly handler: ConnectionHandler;
  readonly configurations: DatabaseConfigurations;
  readonly entities: readonly unknown[] | undefined;
  /** For its options, such as a naming strategy, when a migration is generated. */
  readonly dataSource: DataSource | undefined;
}

export async function loadApp(file: string, env: string | undefined): Promise<App> {
  const exported: unknown = await (await loadModule(file)).default;
  const { handler, entities, classes, dataSource } = Object(exported) as Record<string, unknown>;
  if (!(handler instanceof ConnectionHandler)) {
    const isCopy = (handler as object | undefined)?.constructor?.name === 'ConnectionHandler';
    throw new ConfigurationError(
      isCopy
        ? `${file} uses another copy of connects-to than this command. Run the app's own, with npx connects-to.`
        : `${file} must end with: export default { handler, entities, classes }. The handler is a ConnectionHandler, and the rest is optional.`,
    );
  }
  const topology = ConnectionHandler.topologyOf('--app', handler);
  const { configurations } = topology;
  if (env !== undefined && configurations.env !== env) {
    throw new ConfigurationError(
      `--env is ${env}, but the handler of ${file} is for ${configurations.env}. Have it leave env to CONNECTS_TO_ENV.`,
    );
  }

  const listed = listOf(file, 'entities', entities);
  const targets = [
    ...(listOf(file, 'classes', classes) ?? []),
    ...(listed ?? []).filter((entity) => typeof entity !== 'string'),
  ];
  for (const target of targets) {
    checkClass(`Each class and entity of ${file}`, target);
    topology.managerOf(target);
  }
  return { handler, configurations, entities: listed, dataSource: dataSource as App['dataSource'] };
}

/** As in TypeORM, a list may be an object, such as `import * as entities`. */
function listOf(file: string, key: string, value: unknown): unknown[] | undefined {
  if (value === undefined) return undefined;
  if (typeof value === 'object' && value !== null) return Object.values(value);
  throw new ConfigurationError(`${file}: ${key} must be a list of classes.`);
}
