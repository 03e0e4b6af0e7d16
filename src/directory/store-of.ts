import type { RoleManager } from '../connections/role-manager';
import { Link } from './client';
import { DatabaseStore } from './store/database-store';

/** The store of a class whose directory is in a database, and not behind a server. */
export function storeOf({ locator }: RoleManager): DatabaseStore | undefined {
  return locator instanceof Link && locator.store instanceof DatabaseStore
    ? locator.store
    : undefined;
}
