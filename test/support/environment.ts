import { TestEnvironment } from 'jest-environment-node';
import { escapeIdentifier } from 'pg';
import { query } from '../cluster/query';
import { sharedCluster } from './shared-cluster';

declare global {
  /** The databases that the running test file has made on the shared primary. */
  var createdDatabases: string[];
}

/**
 * Drops a test file's databases once the file is done. An `afterAll` in `useDatabases` would run
 * before the file's own, and pull the databases from under connections that are not yet closed.
 */
export default class DatabaseEnvironment extends TestEnvironment {
  readonly #created: string[] = [];

  override async setup(): Promise<void> {
    await super.setup();
    this.global.createdDatabases = this.#created;
  }

  override async teardown(): Promise<void> {
    for (const name of this.#created) {
      const drop = `DROP DATABASE IF EXISTS ${escapeIdentifier(name)} WITH (FORCE)`;
      await query(sharedCluster().primary, drop);
    }
    await super.teardown();
  }
}
