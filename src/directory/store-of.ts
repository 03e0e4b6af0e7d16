import type { RoleManager } from '../connections/role-manager';
import { CachingClient } from './client';
import { DatabaseStore } from './store/database-store';

/** The store of a class whose directory is in a database, and not behind a server. */
export function storeOf({ directory }: RoleManager): DatabaseStore | undefined {
  return directory instanceof CachingClient && directory.store instanceof DatabaseStore
    ? directory.store
    : undefined;
}
