import type { DirectoryTask } from '../directory-task';
import type { MoveRecord } from '../moves/move';
import { addressOf, locationOf, type ShardAddress } from '../moves/side';
import type { SharedShard } from './shares';

/** A shard's directory record and its address. */
export interface Shard extends Omit<SharedShard, 'location'> {
  /** The key that owns this shard, if it is one tenant's own. */
  readonly owner: string | null;
  readonly keys: number;
  readonly address: ShardAddress;
}

export type LocatedShard = Shard & SharedShard;

export type UnfinishedMove = Pick<MoveRecord, 'key' | 'source' | 'target' | 'offline' | 'step'>;

const PAGE = 10_000;

/**
 * A shard that the class no longer declares is left out if it is empty, and is an error if it is
 * not.
 */
export async function shardsOf(run: DirectoryTask): Promise<Shard[]> {
  const { store, manager, link } = run;
  const listed = await link.directoryFor(manager).shards();
  const reachable = new Set(await manager.allShardNames());
  const owned = await store.database.read((ask) =>
    ask(
      'SELECT name, coalesce(tenant, reserved_for) AS owner FROM connects_to.shards WHERE kind = $1',
      [store.kind],
    ),
  );
  const owners = new Map(owned.map(({ name, owner }) => [name, owner as string | null]));
  const shards: Shard[] = [];
  for (const { name, open, weight, keys } of listed) {
    if (keys === 0 && !reachable.has(name)) continue;
    const address = await addressOf(run, name);
    const owner = owners.get(name) ?? null;
    shards.push({ name, open, weight, owner, keys, address });
  }
  return shards;
}

/** After a visit to the shards, this needs no login. */
export function located(shards: readonly Shard[]): Promise<LocatedShard[]> {
  return Promise.all(
    shards.map(async (shard) => ({ ...shard, location: await locationOf(shard.address) })),
  );
}

/** Each key's shard. */
export async function homesOf({ store }: DirectoryTask): Promise<Map<string, string>> {
  const homes = new Map<string, string>();
  let after: string | undefined;
  do {
    const page = await store.list({ shard: undefined, after, limit: PAGE });
    for (const { key, shard } of page) homes.set(key, shard);
    after = page[PAGE - 1]?.key;
  } while (after !== undefined);
  return homes;
}

export async function unfinishedMoves({ store }: DirectoryTask): Promise<UnfinishedMove[]> {
  return (await store.database.read((ask) =>
    ask(
      `SELECT key, source, target, offline, step FROM connects_to.moves
        WHERE kind = $1 AND ended_at IS NULL AND step NOT IN ('moved', 'cleanup', 'aborted') ORDER BY started_at`,
      [store.kind],
    ),
  )) as unknown as UnfinishedMove[];
}
