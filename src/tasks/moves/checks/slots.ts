import { roomOn, WORKERS_PER_MOVE, type Limit } from '../replication-room';
import type { Side } from '../side';
import type { MoveCheck } from './plan';

/**
 * Too few workers only slow the copy, but a missing slot, WAL sender or replication origin is an
 * error.
 */
export const slotsCheck: MoveCheck = async ({ source, target }) => {
  const [{ sending }, { origins, workers, perMove }] = [await roomOn(source), await roomOn(target)];
  const lacking = ({ shard }: Side, limits: readonly Limit[], wanted: number): string[] =>
    limits
      .filter(({ free }) => free < wanted)
      .map(
        ({ setting, free }) =>
          `The server of ${shard} has ${free} of its ${setting} free, and a live move needs ${wanted}. Raise it and restart, or move with --offline.`,
      );
  return [
    ...lacking(source, sending, perMove),
    // Each worker has one origin, so a target with few workers needs no more than that.
    ...lacking(target, [origins], Math.min(perMove, ...workers.map(({ free }) => free))),
    ...lacking(target, workers, WORKERS_PER_MOVE),
  ];
};
