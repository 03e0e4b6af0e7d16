import type { DatabaseConfig } from '../config/database-config';
import { ConnectionHandler } from '../connections/connection-handler';
import type { RoleManager } from '../connections/role-manager';
import type { ConnectionClass } from '../context/connection-class';
import { runInFrame } from '../context/frame';
import { ConfigurationError } from '../errors';
import type { DatabaseStore } from '../directory/store/database-store';
import type { CachingClient } from '../directory/client';
import { storeOf } from '../directory/store-of';
import { Task, type TaskOptions } from './task';
import { findDirectories } from './tenants/run-time-shards';

/** A task on the directory of one class. */
export interface DirectoryTask {
  readonly task: Task;
  readonly manager: RoleManager;
  readonly link: CachingClient;
  readonly store: DatabaseStore;
  install(this: void): Promise<void>;
  /** For a session that holds a lock: the directory's entry, or a direct one if a pooler shares its sessions. */
  sessionConfig(this: void): Promise<DatabaseConfig>;
}

export function directoryTask(
  name: string,
  handler: ConnectionHandler,
  connectionClass: ConnectionClass,
  options: TaskOptions,
  own: readonly string[],
): DirectoryTask {
  ConnectionHandler.topologyOf(name, handler);
  const task = new Task(name, handler, options, own);
  const directory = handler.directory(connectionClass);
  const manager = task.topology.managerOf(connectionClass) as RoleManager;
  const store = storeOf(manager);
  let found: Promise<DatabaseConfig> | undefined;
  if (store)
    return {
      task,
      manager,
      link: manager.directory as CachingClient,
      store,
      install: () => directory.install(),
      sessionConfig: () =>
        (found ??= runInFrame(undefined, () => sessionConfigOf(task, store.database.config))),
    };
  throw new ConfigurationError(
    `${name} needs the directory's own database. Run it where ${manager.name} has byDirectory({ database }).`,
  );
}

async function sessionConfigOf(task: Task, own: DatabaseConfig): Promise<DatabaseConfig> {
  if (await task.sessions.canOwn(own)) return own;
  const directories = await findDirectories(task, () => {});
  return directories.find((config) => task.identities.areOne(config, own)) ?? own;
}
