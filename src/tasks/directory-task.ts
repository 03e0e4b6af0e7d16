import { ConnectionHandler } from '../connections/connection-handler';
import type { RoleManager } from '../connections/role-manager';
import type { ConnectionClass } from '../context/connection-class';
import { ConfigurationError } from '../errors';
import type { DatabaseStore } from '../directory/store/database-store';
import type { CachingClient } from '../directory/client';
import { storeOf } from '../directory/store-of';
import { Task, type TaskOptions } from './task';

/** A task on the directory of one class. */
export interface DirectoryTask {
  readonly task: Task;
  readonly manager: RoleManager;
  readonly link: CachingClient;
  readonly store: DatabaseStore;
  install(this: void): Promise<void>;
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
  if (store)
    return {
      task,
      manager,
      link: manager.directory as CachingClient,
      store,
      install: () => directory.install(),
    };
  throw new ConfigurationError(
    `${name} needs the directory's own database. Run it where ${manager.name} has byDirectory({ database }).`,
  );
}
