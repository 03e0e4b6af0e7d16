import { checkOptions } from './arguments';
import type { ConnectedToOptions } from './connected-to';
import { connectionClassOf, declarationOf, type ConnectionClass } from './connection-class';
import { choiceFor, currentFrame } from './frame';

/** The role in force for a class. With no class, the role of the blocks that apply to all. */
export function currentRole(target?: ConnectionClass): string {
  const owner = connectionClassOf(target);
  const { role } = choiceFor(currentFrame(), owner);
  return role ?? (owner && declarationOf(owner)?.options?.defaultRole) ?? 'writing';
}

/** The shard in force for a class. It is `undefined` with none chosen, and for an unsharded class. */
export function currentShard(target?: ConnectionClass): string | undefined {
  const owner = connectionClassOf(target);
  const { shard } = choiceFor(currentFrame(), owner);
  if (!target) return shard;
  const declaration = owner && declarationOf(owner);
  return declaration?.sharded ? (shard ?? declaration.defaultShard) : undefined;
}

/** Whether the blocks around this call refuse writes, for a class or for all. */
export function isPreventingWrites(target?: ConnectionClass): boolean {
  const { preventWrites } = choiceFor(currentFrame(), connectionClassOf(target));
  return preventWrites === true || currentRole(target) === 'reading';
}

/** Whether each given value is in force, for each class in `for`. */
export function isConnectedTo(
  options: Pick<ConnectedToOptions, 'role' | 'shard' | 'preventWrites' | 'for'>,
): boolean {
  checkOptions('isConnectedTo', options, ['role', 'shard', 'preventWrites', 'for']);
  const { role, shard, preventWrites } = options;
  const targets: (object | undefined)[] = [options.for].flat();
  return targets.every(
    (target) =>
      (role === undefined || role === currentRole(target)) &&
      (shard === undefined || shard === currentShard(target)) &&
      (preventWrites === undefined || preventWrites === isPreventingWrites(target)),
  );
}
