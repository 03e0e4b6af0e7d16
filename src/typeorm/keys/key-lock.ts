import type { EntityMetadata } from 'typeorm';
import { choiceFor, currentFrame } from '../../context/frame';
import { canonicalKey, type Key } from '../../context/key';
import { quoteName, WrongShardError } from '../../errors';
import type { Entities } from '../entities';
import { Origin } from '../origin/origin';
import { keyOf } from '../origin/shard-guard';

/**
 * Keeps an entity from a block that is locked to another key, which may well be on the same shard.
 * One that does not hold its key is judged by the block that loaded it.
 */
export function checkLockedKey(
  entities: Entities,
  metadata: EntityMetadata,
  entity: object,
  { stored, isLookedUp }: { stored?: Key | undefined; isLookedUp?: boolean } = {},
): void {
  const frame = currentFrame();
  if (!frame?.choices.isKeyed) return;
  const { connectionClass, sharded } = entities.managerOf(metadata);
  if (!sharded) return;
  for (const lock of choiceFor(frame, connectionClass).locks) {
    if (lock.key === undefined) continue;
    const locked = canonicalKey(lock.key);
    const key = stored ?? keyOf(entities, metadata, entity) ?? Origin.keyOf(entity);
    if (key !== undefined) {
      if (canonicalKey(key) === locked) continue;
      // The key that is stored stays out of the message, since the caller has not seen that row.
      throw new WrongShardError(
        `This ${metadata.name} belongs to another key, and was used in a block that is locked to ${quoteName(locked)}. Use it in a block for its own key.`,
      );
    }
    const column = entities.keyColumnOf(metadata);
    if (!column || isLookedUp || Origin.of(entity) === undefined) continue;
    throw new WrongShardError(
      `This ${metadata.name} was loaded without its ${column.propertyPath}, and used in a block that is locked to ${quoteName(locked)}. Select that column, or load it inside the block.`,
    );
  }
}
