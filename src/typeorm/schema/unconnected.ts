import pg from 'pg';
import { DataSource, InstanceChecker, type DataSourceOptions, type Logger } from 'typeorm';

/** TypeORM prints failures whatever its settings. They are reported instead. */
const SILENT = new Proxy({}, { get: () => (): void => {} }) as Logger;

/** A DataSource that only holds the metadata of entities, for tasks that run beside the app's own. */
export class Unconnected extends DataSource {
  /** `app` holds the options of the app's own. As in TypeORM's command, its subscribers are left out. */
  static async of(entities: readonly unknown[], app: object = {}): Promise<DataSource> {
    const options = {
      ...app,
      type: 'postgres',
      driver: pg,
      logger: SILENT,
      entities: [...entities],
      migrations: [],
      subscribers: [],
      cache: false,
    };
    const dataSource = new Unconnected(options as DataSourceOptions);
    // Building binds each BaseEntity to this DataSource, and the app may be using its own.
    const bound = entities
      .map((one) => (InstanceChecker.isEntitySchema(one) ? one.options.target : one))
      .filter((one) => typeof one === 'function')
      .map((one) => [one, Object.getOwnPropertyDescriptor(one, 'dataSource')] as const);
    await dataSource.buildMetadatas();
    for (const [one, before] of bound) {
      if (before) Object.defineProperty(one, 'dataSource', before);
      else Reflect.deleteProperty(one, 'dataSource');
    }
    return dataSource;
  }
}
