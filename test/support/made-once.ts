import { existsSync, mkdirSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { Client } from 'pg';
import { SUPERUSER } from '../cluster/query';
import { runFolder } from './scratch';
import { sharedCluster } from './shared-cluster';

/** A folder that the first test file to ask for it fills, and that lasts as long as the run. */
export async function madeOnce(name: string, fill: (folder: string) => unknown): Promise<string> {
  const folder = join(runFolder(), name);
  const done = `${folder}.done`;
  // Unlike a lock file, this lock ends with a worker that dies.
  const lock = new Client({ ...sharedCluster().primary, user: SUPERUSER, database: 'postgres' });
  await lock.connect();
  try {
    await lock.query('SELECT pg_advisory_lock(hashtext($1))', [folder]);
    if (!existsSync(done)) {
      rmSync(folder, { recursive: true, force: true });
      mkdirSync(folder);
      await fill(folder);
      writeFileSync(done, '');
    }
    return folder;
  } finally {
    await lock.end();
  }
}
