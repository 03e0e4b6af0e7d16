import { checkCount, checkFunction, checkOptions } from '../../arguments';
import type { Directory } from '../../connections/directory';
import type { RoleManager } from '../../connections/role-manager';
import { connectedTo } from '../../context/connected-to';
import { checkRole } from '../../context/class-options';
import { currentFrame } from '../../context/frame';
import {
  ConfigurationError,
  ConnectsToError,
  isUnknownShard,
  listNames,
  quoteName,
  UnsupportedQueryError,
} from '../../errors';
import { TransactionStack } from '../../transactions/stack';
import { checkUnlocked, CONCURRENCY } from './fan-out';

export interface EachTenantOptions {
  /** How many tenants are worked on at once. By default 8. */
  readonly concurrency?: number;
  /** The role. By default that of the blocks around the call. */
  readonly role?: string;
}

interface Failure {
  readonly key: string;
  readonly error: unknown;
}

const PAGE = 1000;
const FAILURES_KEPT = 1000;

/** Keys are read a page at a time, in their own order, which no move changes. */
export async function forEachTenant(
  manager: RoleManager,
  fn: (key: string) => unknown,
  options: EachTenantOptions,
): Promise<void> {
  const directory = checkedDirectory(manager, fn, options);
  const { role, concurrency = CONCURRENCY } = options;
  const running = new Set<Promise<void>>();
  const failures: Failure[] = [];
  let failed = 0;
  let onFree = (): void => {};

  const visit = async (key: string): Promise<void> => {
    try {
      if (await isStillPlaced(directory, key)) await connectedTo({ key, role }, () => fn(key));
    } catch (error) {
      if (++failed <= FAILURES_KEPT) failures.push({ key, error });
    }
  };
  try {
    for await (const key of keysOf(directory)) {
      const visiting = visit(key).then(() => {
        running.delete(visiting);
        onFree();
      });
      running.add(visiting);
      if (running.size >= concurrency) await new Promise<void>((resolve) => (onFree = resolve));
    }
  } finally {
    await Promise.all(running);
  }
  if (failed > 0) throw tenantsFailed(manager, failed, failures);
}

async function* keysOf(directory: Directory): AsyncGenerator<string> {
  for (let after: string | undefined; ;) {
    const page = await directory.list({ after, limit: PAGE });
    for (const { key } of page) yield (after = key);
    if (page.length < PAGE) return;
  }
}

/** A tenant may have been removed since its page was read. */
async function isStillPlaced(directory: Directory, key: string): Promise<boolean> {
  try {
    await directory.locate(key);
    return true;
  } catch (error) {
    if (isUnknownShard(error)) return false;
    throw error;
  }
}

function checkedDirectory(
  manager: RoleManager,
  fn: unknown,
  options: EachTenantOptions,
): Directory {
  checkFunction('forEachTenant', fn);
  checkOptions('forEachTenant', options, ['concurrency', 'role']);
  checkCount('forEachTenant', 'concurrency', options.concurrency, 1);
  checkRole('forEachTenant', 'role', options.role);
  if (!manager.directory) {
    throw new ConfigurationError(
      `forEachTenant: ${manager.name} has no directory, so its keys cannot be listed. Give it shardBy: byDirectory({ database }), or use connectedToAllShards.`,
    );
  }
  checkUnlocked(manager);
  if (TransactionStack.of(currentFrame())?.nodeFor(undefined)) {
    throw new UnsupportedQueryError(
      "forEachTenant was called inside a transaction, where one tenant's failure would undo the others' work. Open a transaction inside its function.",
    );
  }
  return manager.directory.directoryFor(manager);
}

function tenantsFailed({ name }: RoleManager, count: number, failures: Failure[]): ConnectsToError {
  const cause = failures[0]?.error;
  const keys = listNames(failures.map(({ key }) => quoteName(key)));
  const error = new ConnectsToError(
    'TENANTS_FAILED',
    `forEachTenant failed for ${count} of the tenants of ${name}, and is done with the others. The first error: ${cause instanceof Error ? cause.message : 'see cause'}. Its failures list the keys to try again: ${keys}.`,
    { cause },
  );
  return Object.assign(error, { failures });
}
